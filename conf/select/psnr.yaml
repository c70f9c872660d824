# The best PSNR against the clean image. Needs a degradation.
stop_early: false
refine: 0
