"""Observations and file reading. Nothing here imports JAX."""
