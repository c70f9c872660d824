"""Mirroring a store in MLflow."""
