# A λ in proportion to the strength of the image's texture. It always gives an answer.
takes: [stop_early, refine]
