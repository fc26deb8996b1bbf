"""Replication packages: `effectflow export` writes one, and `effectflow replicate` checks it."""
