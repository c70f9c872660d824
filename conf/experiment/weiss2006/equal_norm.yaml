# Figure 3. `reproduce` sets each image's norm to the ‖v‖₂ of Meyer's model at α = 0.1.
images: ["camera:256", "stripes:128", "ellipses:128", "ridges:128", "engraving:128"]
model: rof
lam: {start: 0.01, stop: 1, num: 14}
select: {name: match_norm, norm: 9, refine: 4, stop_early: true}
