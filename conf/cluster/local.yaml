# Worker processes on this machine: one for each core, as far as memory allows.
kind: local
