# TV(u) + Σ|f - u|/λ
name: tv_l1
alpha: 0.0
lam: {start: 0.28, stop: 6.0, num: 20}
