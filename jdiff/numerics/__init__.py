"""Splines, series, interpolation, smoothing and random streams."""
