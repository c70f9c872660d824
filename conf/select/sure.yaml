# The least Monte-Carlo SURE. The noise is white of deviation sigma, or else is estimated.
takes: [sigma, stop_early, refine]
