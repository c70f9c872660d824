# Figure 7. This much noise gives the paper's PSNR for the noisy image, about 15 dB.
images: ["astronaut:256", "chelsea:256"]
degrade: {name: salt_pepper, amount: 0.1}
model: {name: tv_l1, alpha: 1/255}
lam: {start: 0.35, stop: 2, num: 9}
select: {name: psnr, refine: 1}
