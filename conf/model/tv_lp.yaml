# TV(u) + Σ|f - u|ᵖ/(pλ)
name: tv_lp
p: 1.5
lam: {start: 0.02121320344, stop: 1.587450787, num: 25}
