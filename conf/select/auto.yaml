# Each model's own default rule.
prominence: 0.005
sigma: null
stop_early: false
refine: 0
