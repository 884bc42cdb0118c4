"""One small series per model. `python -m tests.examples FOLDER [NAME ...]` saves short fits, with their answers.

The fits in `fixtures/format-N` were made that way by the release that introduced format N. Never remake them.
"""

import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import jdiff
from jdiff import terms
from tests.oracles import ou_series

NAME = "<script>alert(1)</script> $x^ =1+1"
MODELS = {
    "spline": jdiff.SplineDiffusion(),
    "parametric": jdiff.catalog.ornstein_uhlenbeck(),
    "periodic": jdiff.PeriodicDrift(period=2.0, max_level=6),
    "volatility": jdiff.TimeVaryingVolatility(),
    "stick-breaking": jdiff.StickBreakingMixture(),
    "noisy-volatility": jdiff.TimeVaryingVolatility(noise="estimate"),
    "noisy-parametric": jdiff.catalog.ornstein_uhlenbeck(noise="estimate"),
}
SINCE_FORMAT_2 = {
    "reflected": jdiff.SplineDiffusion(support=(0.0, np.inf)),
    "business": jdiff.TimeVaryingVolatility(),
}
SINCE_FORMAT_3 = {
    "terms": jdiff.SplineDiffusion(
        terms=[terms.Seasonal("30d"), terms.Trend("both"), terms.Covariate("rain"), terms.ByGroup("both")]
    ),
    "noisy-terms": jdiff.catalog.ornstein_uhlenbeck(
        {"sigma": 6.0}, noise="estimate", terms=[terms.Covariate("rain", ["mean"]), terms.ByGroup()]
    ),
}
SINCE_FORMAT_4 = {
    "rough": jdiff.SplineDiffusion(
        terms=[terms.Jumps(), terms.StochasticVolatility(), terms.Outliers(), terms.Rounding(), terms.Trend()]
    ),
    "merton": jdiff.catalog.merton({"jump_mean": 0.0}),
}
SINCE_FORMAT_5 = {
    "vector": jdiff.VectorDiffusion(
        terms=[terms.Seasonal("30d", "both"), terms.Outliers()], noise="estimate"
    ),
    "oscillator": jdiff.catalog.underdamped_oscillator(),
    "memory": jdiff.SplineDiffusion(
        terms=[terms.Memory(), terms.Averaging(), terms.Jumps(), terms.StochasticVolatility()]
    ),
}


def pair():
    """Two trajectories of a damped rotation, with a glitch in row 140, and one column missing in rows 50 to 52."""
    rng = np.random.default_rng(3)
    turning = signal.lfilter([1.0], [1.0, -0.85 * np.exp(0.4j)], rng.normal(size=(300, 2)) @ [0.3, 0.3j])
    values = np.column_stack([turning.real, 100 * turning.imag]) + [0.05, 5.0] * rng.normal(size=(300, 2))
    values[140] = 9.0, -900.0
    values[50:53, 1] = np.nan
    dates = np.tile(pd.date_range("2020-01-01", periods=150), 2)
    return jdiff.Observations(
        pd.DataFrame(values, columns=[NAME, "=y"]), dates, groups=np.repeat(["a", "b"], 150)
    )


def rough():
    """Two rounded trajectories, with a jump before row 60 and a glitch in row 140."""
    values = ou_series(np.full(199, 0.1))[1] + 4 * 0.9 ** np.arange(-60, 140) * (np.arange(200) >= 60)
    values[140] = 30.0
    dates = np.tile(pd.date_range("2020-01-01", periods=100), 2)
    return jdiff.Observations(values.round(1), dates, groups=np.repeat([NAME, "=b"], 100))


def with_effects():
    """Three sites, each pushed by its own rain."""
    rng = np.random.default_rng(2)
    rain = np.sin(np.arange(270) / 3) + 0.3 * rng.normal(size=270)
    values = signal.lfilter([1.0], [1.0, -0.8], 0.1 * rain + 0.25 * rng.normal(size=270))
    dates = np.tile(pd.date_range("2020-01-01", periods=90), 3)
    return jdiff.Observations(
        values, dates, groups=np.repeat([NAME, "b", "c"], 90), covariates={"rain": rain}
    )


def series(name):
    if name == "vector":
        return pair()
    if name in ("oscillator", "memory"):
        swinging = signal.lfilter([1.0], [1.0, -1.5, 0.8], np.random.default_rng(4).normal(size=300))
        return pd.Series(swinging, pd.date_range("2020-01-01", periods=300), name=NAME)
    if name == "rough":
        return rough()
    if name == "merton":
        return np.exp(series("spline") / 10 + 0.3 * (np.arange(280) > 99))
    if name in SINCE_FORMAT_3:
        return with_effects()
    count = 55 if name == "stick-breaking" else 280
    values = ou_series(np.full(count - 1, 0.1))[1]
    if name == "reflected":
        values = np.where(np.arange(count) == 100, 999.0, abs(values))
    if name == "business":
        return jdiff.Observations(
            values, pd.bdate_range("2020-01-01", periods=count + 1).delete(9), calendar="business"
        )
    noise = 0.2 * np.random.default_rng(1).normal(size=count) * name.startswith("noisy")
    return pd.Series(values + noise, pd.date_range("2020-01-01", periods=count, name="=date()"), name=NAME)


def answers(fit):
    """Numbers that depend on the draws, the data, the settings and the constants."""
    summary = fit.summary()
    return {
        "rows": list(summary.index),
        "means": summary["mean"].tolist(),
        "text": re.sub(", MISFITS: .*>", ">", repr(fit)),
        "data": repr(fit.data),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    folder, known = Path(sys.argv[1]), {}
    for name, model in (MODELS | SINCE_FORMAT_2 | SINCE_FORMAT_3 | SINCE_FORMAT_4 | SINCE_FORMAT_5).items():
        if sys.argv[2:] and name not in sys.argv[2:]:
            continue
        fit = jdiff.fit(
            series(name),
            model,
            chains=2,
            draws=12 if name in ("noisy-parametric", *SINCE_FORMAT_3, "rough", *SINCE_FORMAT_5) else 30,
        )
        fit.save(folder / f"{name}.nc")
        known[name] = answers(fit)
    (folder / "answers.json").write_text(json.dumps(known, indent=1) + "\n")
