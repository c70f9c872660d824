# Figures 3 to 6: w along the flow from w = f. Each limit on the steps is a chain.
# `reproduce` gives each image the flow's best λ from the denoising experiment.
images: ["shapes:128", "square:128", "camera:256", {path: "astronaut:256", grey: true}]
degrade: {name: gaussian, sigma: 20/255}
model: {name: phi_dual, potential: tv, w_start: image}
lam: 2
solver: {method: uzawa, max_iter: [3, 10, 30, 100, 300]}
select: none
tracking: {pictures: false}
