# Blur, then salt-and-pepper noise.
defaults:
  - blur
  - salt_pepper
  - _self_

amount: 0.05
