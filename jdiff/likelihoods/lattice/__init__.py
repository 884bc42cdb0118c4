"""Transition densities from powers of a short step's matrix on a grid. Their cost does not grow with the data."""
