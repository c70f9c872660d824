# The defaults of every sweep. docs/configuration.md explains each key.
defaults:
  - _self_
  - model: rof
  - degrade: none
  - select: auto
  - cluster: local
  - tracking: default

image:
  scale: null
  grey: false
  crop: null
  shrink: 1.0
  max_size: null
  channel_axis: null
  page_axis: null

# With neither lam.values nor lam.start, lam.stop and lam.num, each model takes its own grid.
lam:
  spacing: log

solver:
  method: auto
  tol: 1.0e-4
  max_iter: null
  step: null

seed: 0

store:
  arrays: all
