# No MLflow. `tvsweep track DIR` can log the sweep later.
enabled: false
