# Where corr(u, v) settles after its sharpest change.
takes: [stop_early, refine]
