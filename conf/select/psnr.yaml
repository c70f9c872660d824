# The best PSNR against the clean image. It needs a degradation or references.
takes: [stop_early, refine]
