# The λ that corr_min picks for rof.
takes: [prominence, stop_early, refine]
