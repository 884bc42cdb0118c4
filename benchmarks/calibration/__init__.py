"""Simulation-based calibration of every model and term: `python -m benchmarks.calibration [CASE ...]`."""
