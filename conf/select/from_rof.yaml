# The λ that corr_min picks for rof.
prominence: 0.005
stop_early: false
refine: 0
