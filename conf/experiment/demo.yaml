# A first sweep: two models take the texture out of a photograph, and out of two generated scenes
# whose true cartoons are known. Each model's own rule selects its λ.
images: [camera, mosaic, ridges]
model:
  - {name: rof, lam: {start: 0.004, stop: 1.0, num: 25}}
  - {name: rtv, lam: {start: 0.04, stop: 2.5, num: 13}}
