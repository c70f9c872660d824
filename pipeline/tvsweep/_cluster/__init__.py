"""Starting, checking and stopping the Dask cluster that a sweep runs on."""
