# Grid Engine jobs, submitted and cancelled as the work demands.
kind: sge
