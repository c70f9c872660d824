# v is as large as noise of deviation sigma, which is estimated when null.
sigma: null
stop_early: false
refine: 0
