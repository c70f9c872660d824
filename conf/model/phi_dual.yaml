# Φ(u) + (N/λ) sup ⟨f - Ku, w⟩/Φ(w), with Φ(u) = Σφ(|∇u|)
name: phi_dual
