# Figure 8, by the paper's alternating thresholds, on a scene that suits the Haar basis.
images: ["tiles:128"]
model: {name: besov_l1, alpha: 1/255, invariant: false}
lam: {start: 0.5, stop: 3.33, num: 19}
solver: {method: alternating, tol: 1e-3}
select: corr_jump
