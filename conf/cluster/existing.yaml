# A Dask cluster that is already running. Give address or scheduler_file.
kind: existing
