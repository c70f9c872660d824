# Your site's part of each job script. Copy this to ~/.config/dask/jobqueue.yaml.
# It is Dask's own file, and not a tvsweep config, because a config may name no code to run.
jobqueue:
  slurm:
    job-script-prologue:
      - module load python/3.12
    job-extra-directives:
      - --qos=normal
