"""Numerical tools that know nothing of diffusions: bases, interpolation, small matrices and random streams."""
