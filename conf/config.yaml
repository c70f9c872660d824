# The options that a sweep starts from. docs/configuration.md explains each key.
# tvsweep_schema holds the other keys and their defaults: see tvsweep/_config/schema.py.
defaults:
  - tvsweep_schema
  - model: rof
  - degrade: none
  - select: auto
  - cluster: local
  - tracking: default
  - _self_
