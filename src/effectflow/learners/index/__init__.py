"""The single-index propensity model: its likelihood, its fit, its link and its checks."""
