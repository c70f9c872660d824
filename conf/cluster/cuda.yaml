# One worker for each GPU of this machine; `workers` adds CPU workers.
kind: cuda
