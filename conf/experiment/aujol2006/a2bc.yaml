# Figures 1 to 5. `reproduce` gives each image the λ that the correlation experiment chose.
images: ["stripes:128", "ellipses:128", "ridges:128", "engraving:128", "camera:512"]
model: {name: a2bc, alpha: 1/255}
lam: 0.1
select: none
