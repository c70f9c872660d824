# TV(u) with Σ|f - u| ≤ λN
name: tv_l1_ball
