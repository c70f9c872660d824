# Figures 6 and 9. The grid has the paper's ratio of 0.9.
images: ["shapes:128"]
degrade: {name: salt_pepper, amount: 0.1}
lam: {start: 0.25, stop: 3.87, num: 27}
select: corr_jump
runs:
  - {model: tv_l1, seed: [0, 1, 2]}
  - model: {name: besov_l1, alpha: 1/255, invariant: true}
    solver: {tol: 1e-3}
