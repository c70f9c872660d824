# TV(u) + (N/λ)‖f - Ku‖_G
name: dual_norm
lam: {start: 0.3, stop: 8.0, num: 14}
