# TV(u) with max|f - u| ≤ λ
name: tv_linf
