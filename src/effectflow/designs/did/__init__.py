"""Difference-in-differences under compositional change."""
