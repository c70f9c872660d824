# TV(u) + Σ|f - u|/λ
name: tv_l1
