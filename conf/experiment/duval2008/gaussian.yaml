# Figures 2 to 4. The grid holds the paper's λ of 15 and 25.
images: ["astronaut:256", "chelsea:256"]
degrade: {name: gaussian, sigma: 15/255}
model: [rof, osv]
lam:
  values: [1/255, 2/255, 3/255, 5/255, 7/255, 10/255, 15/255, 20/255, 25/255, 35/255, 50/255]
select: {name: psnr, refine: 2}
