# Figure 7. Without any noise the best λ would be 0, so there is that of rounding to 8 bits.
images: ["shapes:128"]
degrade:
  name: blur_uniform
  amplitude: 0.5/255
  kernel:
    - [1/273, 4/273, 7/273, 4/273, 1/273]
    - [4/273, 16/273, 26/273, 16/273, 4/273]
    - [7/273, 26/273, 41/273, 26/273, 7/273]
    - [4/273, 16/273, 26/273, 16/273, 4/273]
    - [1/273, 4/273, 7/273, 4/273, 1/273]
select: {name: psnr, refine: 1}
solver: {tol: 1e-3}
model:
  - {name: rof, lam: {start: 0.00005, stop: 0.005, num: 7}}
  - {name: dual_norm, lam: {start: 0.01, stop: 1, num: 5}}
