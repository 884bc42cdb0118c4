"""The default fit against the usual forecaster, on data that neither has seen: `python -m benchmarks.held_out`.

Both fit the first three quarters of each real series, with rows one step apart, and are scored on the last. The
baseline is told the period of any season, and jdiff is not.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jdiff
from benchmarks import page
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.real_data import LOGGED, data_folder

SERIES = (
    "river_daily",
    "ust10y",
    "vix",
    "eurchf_ecb",
    "sunspots",
    "grid_freq_lisbon",
    "spy",
    "gistemp",
    "nino34_sst",
    "optical_trap",
    "amoc",
)
"""The slowest come first, to keep the cores busy."""
FRESH = ("air_pressure_alaska", "crypto_minute", "gps_clock_phase", "stream_oxygen", "pm25_beijing")
"""These had no part in the design of the search."""
SEASONS = {"amoc": 12, "gistemp": 12, "nino34_sst": 12, "river_daily": 365.25}
SEASONS |= {"air_pressure_alaska": 96, "stream_oxygen": 96, "pm25_beijing": 24}
"""In rows."""
LEVEL, MEDIAN = -0.02, 0.04
HELD = (0.85, 0.95)
"""The share of the values that 90% intervals should hold."""
TIME_LIMIT = 600
"""Seconds for each fit."""


def garch_scores(values: np.ndarray, first: int, period: float | None = None) -> np.ndarray:
    """Of `values[first:]` under AR(1 to 3, by BIC) with GARCH(1,1) and Student's t, fitted to the earlier ones.

    With a `period`, the mean also has two harmonics.
    """
    from arch import arch_model

    scale = 1 / np.diff(values[:first]).std()
    centred = scale * (values - values[:first].mean())
    harmonics = None
    if period is not None:
        angles = 2 * np.pi * np.outer(np.arange(len(values)) / period, [1, 2])
        harmonics = np.hstack([np.cos(angles), np.sin(angles)])
    models = [
        arch_model(centred, harmonics, mean="ARX", lags=lags, dist="t", hold_back=3, rescale=False)
        for lags in (1, 2, 3)
    ]
    fits = [model.fit(last_obs=first, disp="off", options={"maxiter": 2000}) for model in models]
    best = int(np.argmin([fit.bic for fit in fits]))
    whole = models[best].fix(fits[best].params)
    shape = [fits[best].params["nu"]]
    variances = whole.conditional_volatility[first:] ** 2
    logs = models[best].distribution.loglikelihood(shape, whole.resid[first:], variances, individual=True)
    return logs + np.log(scale)


def measure(name: str) -> Row:
    """A value is inside its 90% one-step interval if its residual is inside a standard normal's."""
    values = jdiff.read(data_folder() / "series" / f"{name}.csv", log=name in LOGGED).values
    early = jdiff.Observations(values[: 3 * len(values) // 4], dt=1)
    fit = jdiff.fit(early, time_limit=TIME_LIMIT)
    first, whole = len(fit.data), jdiff.Observations(values, dt=1)
    assert fit.selection is not None
    return {
        "options": fit.selection["options"][fit.selection["chosen"]].iloc[0] or "none",
        "score": float(fit.score(whole)[first - 1 :].mean()),
        "baseline": garch_scores(values, first, SEASONS.get(name)).mean(),
        "held": float(np.mean(abs(replace(fit, data=whole)._scorer.residuals()[first - 1 :]) < ndtri(0.95))),
        "converged": fit.diagnostics.converged,
    }


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "series": "{name}",
        "chosen": "`{options}`",
        "jdiff": "{score:.3f}",
        "baseline": "{baseline:.3f}",
        "difference": "{difference:+.3f}",
        "in 90% intervals": "{held:.1%}",
        "converged": "{converged}",
    }
    rows = rows.assign(difference=rows["score"] - rows["baseline"]).sort_values("name")
    level, median = sum(rows["difference"] > LEVEL), np.median(rows["difference"])
    held = sum(rows["held"].between(*HELD))
    return Table(
        f"{markdown(rows, columns)}\n\njdiff is level or ahead on {level} of {len(rows)}, and the median difference "
        f"is {median:+.3f}. Its intervals hold 85 to 95% on {held}. Each fit had a time limit of {TIME_LIMIT:,} s.",
        level >= len(rows) - 1 and median >= MEDIAN and held >= len(rows) - 2 and all(rows["converged"]),
    )


BENCHMARKS = [
    Benchmark("held_out known", grid(name=SERIES), measure, table, is_parallel=True),
    Benchmark("held_out fresh", grid(name=FRESH), measure, table, is_parallel=True),
]


if __name__ == "__main__":
    page.main("held_out")
