"""Prefect flows: a study, a sweep and a simulation."""

from effectflow.tracking import load

load("prefect")
