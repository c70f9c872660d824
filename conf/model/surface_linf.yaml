# Σ(√(|∇u|² + ε²) - ε) with max|f - u| ≤ λ
name: surface_linf
