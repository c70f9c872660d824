# TV(u) with max|f - u| ≤ λ
name: tv_linf
lam: {start: 0.015, stop: 0.2, num: 16}
