# TV(u) + ‖f - u - v‖²/(2α) with ‖v‖_G ≤ λ
name: a2bc
