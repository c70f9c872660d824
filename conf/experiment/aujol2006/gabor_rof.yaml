# Figures 12 to 16. `reproduce` sets each image's norm to the ‖v‖₂ of TV-Gabor.
images: ["ellipses:256", "engraving:256"]
model: rof
lam: {start: 0.001, stop: 1, num: 21}
select: {name: match_norm, norm: 13, refine: 4, stop_early: true}
