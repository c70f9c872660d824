# Slurm jobs, submitted and cancelled as the work demands.
kind: slurm
