# Figure 1.
images: ["ridges:256"]
model: dual_norm
lam: {start: 1, stop: 16, num: 9}
solver: {tol: 1e-3}
select: {name: corr_min, stop_early: true, refine: 1}
