"""A user's own design: its nuisances and its score. See docs/own-design.md."""
