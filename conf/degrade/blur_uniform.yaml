# Blur, then uniform noise.
defaults:
  - blur
  - uniform
  - _self_

amplitude: 0.05
