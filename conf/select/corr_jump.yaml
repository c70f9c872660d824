# Where corr(u, v) settles after its sharpest change.
stop_early: false
refine: 0
