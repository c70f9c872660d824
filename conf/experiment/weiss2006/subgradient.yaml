# Figure 3: the paper's steps D/√k, and the certified minimiser.
images: ["camera:256", "stripes:128", "ellipses:128", "ridges:128", "engraving:128"]
model: meyer
lam: 0.1
select: none
runs:
  - solver: {method: subgradient, step: 1, max_iter: [100, 7500]}
  - solver: {method: auto}
