"""Posteriors on the likelihood of `transitions.moments`: vectors, and one column with `Memory` or `Averaging`."""
