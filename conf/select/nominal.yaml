# The strength of 1, which is a job's own choice.
takes: [stop_early, refine]
