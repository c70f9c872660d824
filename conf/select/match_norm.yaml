# The λ at which the Euclidean norm of v equals norm, which must be given.
takes: [norm, stop_early, refine]
