# Figure 1. The correlation falls as the ridges go, and does not rise again on this grid.
images: ["ridges:256"]
model: dual_norm
lam: {start: 2, stop: 32, num: 9}
solver: {tol: 1e-3}
select: corr_jump
