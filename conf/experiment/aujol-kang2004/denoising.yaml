# Figures 3 to 5. The paper tunes both models, and does not give the values.
# Chromaticity is defined for positive values, so the noisy image is cut to [0, 1].
images: ["astronaut:256", "chelsea:256", "mosaic:256"]
degrade: {name: gaussian, sigma: 0.8, clip: true}
select: psnr
solver: {tol: 1e-3}
store: {arrays: selected}
model:
  - name: cb_rof
    lam_chroma: [0.3, 0.6, 1.2]
    lam: {start: 0.1, stop: 1.6, num: 9}
  - name: cb_meyer
    lam_chroma: [0.1, 0.3, 1]
    lam_bright: [0.03, 0.1, 0.3]
    lam: {start: 0.1, stop: 0.8, num: 7}
