# Φ(u) + (N/λ) sup ⟨f - Ku, w⟩/Φ(w), with Φ(u) = Σφ(|∇u|)
name: phi_dual
potential: tv
p: 0.75
a: 0.001
q: 2.0
modified: false
w_start: curvature
lam: {start: 0.4, stop: 40.0, num: 14}
