# A denoising study whose workers are Slurm jobs. On a login node:
#   tvsweep run photos/ --config slurm.yaml --out /scratch/$USER/noise cluster.queue=PARTITION
model: [rof, osv, tv_l1]
degrade: {name: gaussian, sigma: [0.02, 0.05, 0.1]}
select: psnr
store: {arrays: selected}
cluster:
  name: slurm
  workers: 64          # at most; there are fewer when the work runs out
  workers_per_job: 8
  memory: 2GB          # for each worker
  walltime: "02:00:00" # a job that reaches it is replaced, and its chains go on
