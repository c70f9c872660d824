# Figures 12 to 14: one directional filter for each ellipse's wave.
images: ["ellipses:256"]
model: {name: tv_gabor, kind: directional, frequency: 0.25, sigma: 2, angle: [30, 120]}
lam: {start: 0.01, stop: 10, num: 25}
select: corr_min
