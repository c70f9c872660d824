# TV(u) + ⟨v, S⁻¹v⟩/(2λ)
name: tv_hilbert
