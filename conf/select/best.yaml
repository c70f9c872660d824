# The best value of a metric, built in or the user's own. With better null, the metric knows.
metric: psnr
better: null
stop_early: false
refine: 0
