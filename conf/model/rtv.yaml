# Σ|∇u|/(|G_σ∗∇u| + ε) with a quadratic fidelity, by rounds of weighted TV
name: rtv
