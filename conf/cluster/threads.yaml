# Worker threads in this process. Starts at once, but a crash in a solve ends the run.
kind: threads
