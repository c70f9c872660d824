# Figure 11. This filter spares the shapes, so the correlation falls and does not rise again.
images: ["stripes:128"]
model: {name: tv_gabor, kind: radial, frequency: 0.25, sigma: 1}
lam: {start: 0.01, stop: 10, num: 25}
select: corr_jump
