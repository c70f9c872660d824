# Figures 7 and 9.
images: ["ridges:128"]
lam: {start: 0.5, stop: 7.74, num: 27}
select: corr_jump
model:
  - {name: tv_l1, select: corr_min}  # its correlation turns at once, and never settles
  - {name: besov_l1, alpha: 1/255, invariant: true, solver: {tol: 1e-3}}
