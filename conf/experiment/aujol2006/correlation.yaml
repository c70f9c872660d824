# Figures 1 to 5. The paper's grid, (0.5/255) / 0.9^n, continued from 50 values to 60.
images: ["stripes:128", "ellipses:128", "ridges:128", "engraving:128", "camera:512"]
model: rof
lam: {start: 0.5/255, stop: 0.982023243, num: 60}
select: corr_min
