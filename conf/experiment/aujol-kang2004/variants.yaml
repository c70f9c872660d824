# Figure 6: the other two variants, tuned as the mixed one is in the denoising experiment.
images: ["astronaut:160"]
degrade: {name: gaussian, sigma: 0.8, clip: true}
select: psnr
solver: {tol: 1e-3}
store: {arrays: selected}
lam: {start: 0.1, stop: 1.6, num: 9}
model:
  - {name: cb_meyer, variant: vectorial, lam_bright: [0.01, 0.1]}
  - {name: cb_meyer, variant: cb, lam_chroma: [0.04, 0.3], lam_bright: [0.01, 0.1]}
