# TV(u) + (N/λ)‖f - Ku‖_G
name: dual_norm
