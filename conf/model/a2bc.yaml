# TV(u) + ‖f - u - v‖²/(2α) with ‖v‖_G ≤ λ
name: a2bc
alpha: 0.00392156862745098
lam: {start: 0.004, stop: 0.3, num: 16}
