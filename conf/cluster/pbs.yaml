# PBS jobs, submitted and cancelled as the work demands.
kind: pbs
