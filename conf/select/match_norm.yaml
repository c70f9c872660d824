# The λ at which the Euclidean norm of v equals norm, which must be given.
norm: null
stop_early: false
refine: 0
