# Figure 1. Each limit on the steps is a chain, which gives the iterate at that step.
images: ["astronaut:256"]
degrade: {name: gaussian, sigma: 15/255}
model: osv
lam: 15/255
solver: {tol: 1e-6}
select: none
runs:
  - solver: {method: auto}
  - solver: {method: [chambolle, projected_gradient], step: 0.031, max_iter: 2000}
  - solver: {method: chambolle, step: 1/64, max_iter: [1, 30, 100, 250, 500, 1000, 1500, 2000]}
