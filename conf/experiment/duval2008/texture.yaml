# Figures 5 and 6.
images: ["mosaic:128", "chelsea:256"]
select: none
model:
  - {name: a2bc, alpha: 1/255, lam: 0.18}
  - {name: tv_l1, alpha: 1/255, lam: 1.8}
