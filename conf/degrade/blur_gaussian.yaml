# Blur, then Gaussian noise.
defaults:
  - blur
  - gaussian
  - _self_

sigma: 0.02
