# White Gaussian noise. Full scale is 1.
sigma: 0.05
clip: false
