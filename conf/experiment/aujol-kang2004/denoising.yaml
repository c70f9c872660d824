# Figures 3 to 5. The paper tunes both models, and does not give the values.
# Chromaticity is defined for positive values, so the noisy image is cut to [0, 1].
images: ["astronaut:160", "chelsea:160", "mosaic:160"]
degrade: {name: gaussian, sigma: 0.8, clip: true}
select: psnr
solver: {tol: 1e-3}
store: {arrays: selected}
model:
  - name: cb_rof
    lam_chroma: [0.25, 0.5, 1, 2]
    lam: {start: 0.1, stop: 1.6, num: 9}
  - name: cb_meyer
    lam_chroma: [0.04, 0.3]
    lam_bright: [0.01, 0.1]
    lam: {start: 0.1, stop: 1.6, num: 9}
