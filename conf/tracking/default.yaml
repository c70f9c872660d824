# MLflow at MLFLOW_TRACKING_URI, or in mlflow.db in the working folder.
enabled: true
