# LSF jobs, submitted and cancelled as the work demands.
kind: lsf
