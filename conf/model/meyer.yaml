# TV(u) with ‖f - u‖_G ≤ λ
name: meyer
lam: {start: 0.004, stop: 0.3, num: 16}
