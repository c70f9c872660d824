#!/bin/bash
# For sites that allow no long process on a login node: the driver is a job too, and submits the
# workers' jobs itself. From a shell in which tvsweep is on the PATH:
#   sbatch driver.sbatch photos/ --config slurm.yaml --out /scratch/$USER/noise
# If it runs out of time, submit the same line again.
#SBATCH --job-name=tvsweep-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60

# exec, so that the signal reaches the driver, which then cancels its workers.
exec tvsweep run "$@"
