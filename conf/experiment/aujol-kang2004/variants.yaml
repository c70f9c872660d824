# Figure 6: the other two variants, tuned as the mixed one is in the denoising experiment.
images: ["astronaut:256"]
degrade: {name: gaussian, sigma: 0.8, clip: true}
select: psnr
solver: {tol: 1e-3}
store: {arrays: selected}
lam: {start: 0.1, stop: 0.8, num: 7}
model:
  - {name: cb_meyer, variant: vectorial, lam_bright: [0.03, 0.1, 0.3]}
  - {name: cb_meyer, variant: cb, lam_chroma: [0.1, 0.3, 1], lam_bright: [0.03, 0.1, 0.3]}
