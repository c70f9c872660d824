# TV(u) + ⟨v, S⁻¹v⟩/(2λ), with S a Gabor filter
name: tv_gabor
frequency: 0.25
sigma: 1.0
kind: auto
lam: {start: 0.002, stop: 10.0, num: 25}
