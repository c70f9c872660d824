# Figures 15 and 16: a filter in the y direction.
images: ["engraving:256"]
model: {name: tv_gabor, kind: directional, frequency: 0.25, sigma: 2, angle: 90}
lam: {start: 0.01, stop: 10, num: 25}
select: corr_min
