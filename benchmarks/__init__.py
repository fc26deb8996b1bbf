"""Speed benchmarks and statistical evidence. See docs/evidence.md and docs/speed.md."""
