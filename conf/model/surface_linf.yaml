# Σ(√(|∇u|² + ε²) - ε) with max|f - u| ≤ λ
name: surface_linf
epsilon: 1.0
lam: {start: 0.015, stop: 0.2, num: 16}
