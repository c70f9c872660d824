# TV(u) + ⟨v, (-Δ)⁻¹v⟩/(2λ)
name: osv
lam: {start: 0.0005, stop: 5.0, num: 25}
