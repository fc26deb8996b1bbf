"""Local fits at a cutoff, and the checks and charts that both discontinuity designs share."""
