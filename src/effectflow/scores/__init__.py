"""Cross-fitting and the debiased score, which the designs share. See docs/architecture.md."""
