# TV(u) with max|f - u| ≤ λ
name: tv_linf
lam: {start: 0.004, stop: 0.2, num: 20}
