"""Studies of data that is never held whole. See docs/scale.md, and docs/architecture.md."""
