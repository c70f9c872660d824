# The first interior minimum of corr(u, v).
takes: [prominence, stop_early, refine]
