# TV(u) + ⟨v, (-Δ)⁻¹v⟩/(2λ)
name: osv
