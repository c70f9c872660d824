# Figures 4 and 7. The bound is the noise's own.
images: [{path: "astronaut:256", grey: true}, "camera:256"]
degrade: {name: uniform, amplitude: 0.2}
model: [tv_linf, surface_linf]
lam: 0.2
select: none
