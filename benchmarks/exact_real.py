"""The exact spline sampler on two real series, from `JDIFF_DATA`: `python -m benchmarks.exact_real`."""

import time

import jdiff
from benchmarks.real_data import data_folder

SERIES = {
    "DTB3.csv": {"start": "1965-01-01", "end": "1995-12-31"},
    "ngrip2004.txt": {"age": True, "duplicates": "last"},
}

if __name__ == "__main__":
    source = data_folder()
    for name, options in SERIES.items():
        began = time.perf_counter()
        fit = jdiff.fit(jdiff.read(str(source / name), **options), method="exact")
        print(f"{name}: {time.perf_counter() - began:.0f} s, {fit}", flush=True)
