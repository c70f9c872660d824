# Blur, then photon noise.
defaults:
  - blur
  - poisson
  - _self_

peak: 1000.0
