# Figure 8, by the paper's alternating thresholds.
images: ["stripes:128"]
model: {name: besov_l1, alpha: 1/255, invariant: false}
lam: {start: 0.5, stop: 7.74, num: 27}
solver: {method: alternating, tol: 1e-3}
select: corr_jump
