"""Posteriors with jumps, a hidden volatility factor, outliers or rounding, and what they say about data."""
