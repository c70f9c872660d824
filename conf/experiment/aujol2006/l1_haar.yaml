# Figure 8, by the paper's alternating thresholds, on a scene that suits the Haar basis.
# Its bars are wavelets of side 4, so any λ above 4 removes them and the correlation has no jump.
images: ["tiles:128"]
model: {name: besov_l1, alpha: 1/255, invariant: false}
lam: 6
solver: {method: alternating}
select: none
