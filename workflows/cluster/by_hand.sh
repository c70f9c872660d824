#!/usr/bin/env bash
# Starts a Dask cluster by hand, runs a sweep on it, and stops it:
#   bash by_hand.sh photos/ --out noise model=rof,osv
#
# As it stands, everything is on this machine. To use several, set SCHEDULER_HOST to an address that they can
# reach, and run the `dask worker` line on each, with its own --host. They need the same
# environment, and must share the output folder. For each GPU of a machine, run with its number:
#   CUDA_VISIBLE_DEVICES=0 dask worker --scheduler-file FILE --nthreads 1 --resources GPU=1
# Whoever can reach a scheduler can run code on it: see docs/clusters.md for TLS.
set -euo pipefail

host=${SCHEDULER_HOST:-127.0.0.1}
shared=$(mktemp -d "$PWD/.dask.XXXXXX")
trap 'kill $(jobs -p); wait; rm -r "$shared"' EXIT
common=(--scheduler-file "$shared/scheduler.json" --host "$host")
common+=(--no-dashboard --dashboard-address 127.0.0.1:0)

dask scheduler "${common[@]}" --port 0 2>"$shared/scheduler.log" &
# Let glibc keep freed arrays: docs/clusters.md says why.
MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=134217728 \
    dask worker "${common[@]}" --nworkers "${WORKERS:-2}" --nthreads 1 2>"$shared/worker.log" &

tvsweep run "$@" cluster=existing "cluster.scheduler_file='$shared/scheduler.json'"
