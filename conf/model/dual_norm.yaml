# TV(u) + (N/λ)‖f - Ku‖_G
name: dual_norm
lam: {start: 0.4, stop: 40.0, num: 14}
