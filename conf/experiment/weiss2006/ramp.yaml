# Figure 1. A row of the cone's flank is a ramp from 0 to 1.
images: [{path: "cone:256", name: cone, crop: [128, 13, 1, 89]}]
model: [tv_linf, surface_linf]
lam: 0.2
solver: {tol: 1e-6}
select: none
