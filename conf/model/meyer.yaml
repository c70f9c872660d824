# TV(u) with ‖f - u‖_G ≤ λ
name: meyer
