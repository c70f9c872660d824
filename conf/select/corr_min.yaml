# The first interior minimum of corr(u, v).
prominence: 0.005
stop_early: false
refine: 0
