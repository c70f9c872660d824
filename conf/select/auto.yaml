# Each model's own default rule.
takes: [prominence, sigma, stop_early, refine]
