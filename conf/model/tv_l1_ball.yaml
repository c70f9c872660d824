# TV(u) with Σ|f - u| ≤ λN
name: tv_l1_ball
lam: {start: 0.001, stop: 0.05, num: 20}
