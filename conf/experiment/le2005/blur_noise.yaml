# Figures 8 and 9.
images: ["shapes:128", {path: "astronaut:128", grey: true}]
degrade:
  name: blur_gaussian
  sigma: 5/255
  kernel:
    - [1/273, 4/273, 7/273, 4/273, 1/273]
    - [4/273, 16/273, 26/273, 16/273, 4/273]
    - [7/273, 26/273, 41/273, 26/273, 7/273]
    - [4/273, 16/273, 26/273, 16/273, 4/273]
    - [1/273, 4/273, 7/273, 4/273, 1/273]
select: {name: psnr, refine: 2}
solver: {tol: 1e-3}
model:
  - {name: rof, lam: {start: 0.0005, stop: 0.05, num: 7}}
  - {name: dual_norm, lam: {start: 0.03, stop: 3, num: 5}}
