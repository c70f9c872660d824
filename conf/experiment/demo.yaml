# A first sweep: ROF on two photographs and a generated scene, each clean and noisy.
runs:
  - images: [camera, chelsea, stripes]
    select: corr_min
  - images: [camera, chelsea, stripes]
    degrade: {name: gaussian, sigma: 0.1}
    select: psnr

image: {max_size: 256}
model: rof
lam: {start: 0.004, stop: 1.0, num: 25}
