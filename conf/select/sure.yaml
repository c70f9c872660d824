# The least Monte-Carlo SURE for Gaussian noise of deviation sigma, estimated when null.
sigma: null
stop_early: false
refine: 0
