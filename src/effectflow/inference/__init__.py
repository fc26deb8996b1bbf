"""Errors, intervals, folds and bootstraps, shared by every design."""
