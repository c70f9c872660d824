# TV(u) + ⟨v, S⁻¹v⟩/(2λ), with S a Gabor filter
name: tv_gabor
