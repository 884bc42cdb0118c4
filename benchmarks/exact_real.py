"""The exact spline sampler on two real series, from `JDIFF_DATA`: `python -m benchmarks.exact_real`."""

import os
import sys
import time

import jdiff

SERIES = {
    "DTB3.csv": {"start": "1965-01-01", "end": "1995-12-31"},
    "ngrip2004.txt": {"age": True, "duplicates": "last"},
}

if __name__ == "__main__":
    if "JDIFF_DATA" not in os.environ:
        sys.exit("Set JDIFF_DATA to the folder of the real series.")
    for name, options in SERIES.items():
        began = time.perf_counter()
        fit = jdiff.fit(jdiff.read(os.path.join(os.environ["JDIFF_DATA"], name), **options), method="exact")
        print(f"{name}: {time.perf_counter() - began:.0f} s, {fit}", flush=True)
