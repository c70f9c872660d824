# v is as large as noise of deviation sigma, which is estimated when null.
takes: [sigma, stop_early, refine]
