"""Prefect tasks, their cache, and MLflow logging."""
