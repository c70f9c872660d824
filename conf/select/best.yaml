# The best value of a metric, built in or the user's own.
takes: [metric, better, stop_early, refine]
