# Figures 5 to 7. The bound is half the distance between levels.
images: ["cone:256", {path: "astronaut:256", grey: true}, "camera:256"]
degrade: {name: quantize, levels: 10}
model: [tv_linf, surface_linf]
lam: 1/18
select: none
