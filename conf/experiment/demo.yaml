# A first sweep: ROF on a photograph and two generated scenes, each clean and noisy.
images: [camera, ridges, mosaic]
model: rof
lam: {start: 0.004, stop: 1.0, num: 25}

runs:
  - select: corr_min
  - degrade: {name: gaussian, sigma: 0.1}
    select: psnr
