"""Diffusions given by formulas with a few unknown parameters."""
