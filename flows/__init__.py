"""Prefect flows, and the servers that run and show them."""

import effectflow.tasks  # noqa: F401  (turns telemetry off before Prefect or MLflow loads)
