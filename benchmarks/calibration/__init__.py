"""Simulation-based calibration of every model and term: `python -m benchmarks.calibration [--only CASE ...]`.

Each fit is kept as it finishes. Once a case has all its fits, its ranks replace those in `results/`, from which the
table is made. The exit status is 1 if a case fails.
"""

from benchmarks.calibration.study import BENCHMARKS as BENCHMARKS
