# TV(u) + ⟨v, S⁻¹v⟩/(2λ)
name: tv_hilbert
lam: {start: 0.002, stop: 2.0, num: 25}
