# Figure 1. The correlation falls as the ridges go, and does not rise again on this grid.
images: ["ridges:256"]
model: dual_norm
lam: {start: 1, stop: 11.3, num: 8}
solver: {tol: 1e-3}
select: corr_jump
