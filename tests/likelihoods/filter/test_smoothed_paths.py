"""Draws of what is hidden, against normal conditioning and against the truth of a simulation."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter

import jdiff
from tests.latent_oracles import fit_at
from tests.likelihoods.filter.test_term_pairs import STEP, settings

DT, FINE, BATCHES = 0.1, 20, 20


def test_a_linear_models_paths_have_the_law_that_normal_conditioning_gives():
    model, p = settings(("noise", "memory"))
    rng, draws = np.random.default_rng(0), 2000
    times = np.cumsum(rng.uniform(0.05, 0.3, 40))
    slope = np.array([[-p["rate"], 1.0], [0.0, -1 / p["memory_time"]]])
    rates = np.diag([p["sigma"] ** 2, 2 * p["memory_sd"] ** 2 / p["memory_time"]])
    steady = solve_continuous_lyapunov(slope, -rates)
    prior = np.block(
        [
            [expm(slope * (t - s)) @ steady if t >= s else steady @ expm(slope.T * (s - t)) for s in times]
            for t in times
        ]
    )
    readings = prior[::2, ::2] + p["noise_sd"] ** 2 * np.eye(len(times))
    values = rng.multivariate_normal(0 * times, readings)
    gain = np.linalg.solve(readings, prior[::2]).T
    # The filter starts from another law, which the later rows have forgotten.
    mean, covariance = (gain @ values)[20:], (prior - gain @ prior[::2])[20:, 20:]

    fit = fit_at(model, jdiff.Observations(values, times), p, draws)
    found = fit._scorer.hidden(fit.posterior, rng)
    paths = np.stack([found.state[0], found.force[0]], -1).reshape(draws, -1)[:, 20:]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - mean).T)
    assert abs(white.mean(1)).max() < 4 / np.sqrt(draws)
    assert abs(np.cov(white) - np.eye(len(white))).max() < 5 * np.sqrt(2 / draws)


def simulated(names, p, rng, rows=6000):
    """The readings, and the truth of what they hide."""
    h, count = DT / FINE, rows * FINE

    def relaxed(time, pushes):
        return lfilter([1.0], [1.0, -np.exp(-h / time)], np.append(0.0, pushes))

    def standard(time, shocks):
        return relaxed(time, np.sqrt(-np.expm1(-2 * h / time)) * shocks)

    shocks, truth, scale = rng.normal(size=count), {}, 1.0
    if "factor" in names:
        own = p["leverage"] * shocks + np.sqrt(1 - p["leverage"] ** 2) * rng.normal(size=count)
        truth["factor"] = p["factor_sd"] * standard(p["factor_time"], own)
        scale = np.exp(truth["factor"][:-1])
    pushes = p["sigma"] * np.sqrt(h) * scale * shocks
    if "memory" in names:
        truth["force"] = p["memory_sd"] * standard(p["memory_time"], scale * rng.normal(size=count))
        pushes += h * truth["force"][:-1]
    if "jumps" in names:
        pushes += (rng.random(count) < p["jump_rate"] * h) * rng.normal(p["jump_mean"], p["jump_sd"], count)
    path = relaxed(1 / p["rate"], pushes)
    values = path[FINE::FINE]
    if "averaging" in names:
        values = (path[1:] + path[:-1]).reshape(rows, FINE).mean(1) / 2
    values = values + p.get("noise_sd", 0.0) * rng.normal(size=rows)
    if "rounding" in names:
        values = STEP * np.round(values / STEP)
    if {"noise", "rounding", "averaging"} & set(names):
        truth["state"] = path
    values = np.where(rng.random(rows) < p.get("outlier_share", 0.0), rng.standard_cauchy(rows), values)
    return jdiff.Observations(values, dt=DT), {name: own[FINE::FINE] for name, own in truth.items()}


def errors(names, changes):
    """Of the draws' means: `(batch, row)` for each hidden path, with the draws' variances."""
    rng = np.random.default_rng(0)
    model, p = settings(names)
    data, truth = simulated(names, p | changes, rng)
    fit = fit_at(model, data, p | changes, 32)
    found = fit._scorer.hidden(fit.posterior, rng)
    for name, true in truth.items():
        draws = getattr(found, name)[0]
        draws = np.log(draws) if name == "factor" else draws
        variance = draws.var(0, ddof=1) * (1 + 1 / len(draws))
        yield name, (draws.mean(0) - true).reshape(BATCHES, -1), variance.reshape(BATCHES, -1)


SLOW_FORCE = {"memory_time": 20.0, "memory_sd": 1.5, "factor_time": 0.6}
CASES = [
    (("factor", "memory"), SLOW_FORCE),
    *(
        (names, {})
        for names in [
            ("noise", "factor"),
            ("noise", "jumps"),
            ("noise", "outliers"),
            ("jumps", "factor", "memory"),
            ("rounding", "memory"),
            ("factor", "averaging"),
        ]
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("names, changes", CASES, ids=lambda part: "-".join(part))
def test_paths_centre_on_the_truth_and_are_as_wide_as_their_errors(names, changes):
    for name, error, variance in errors(names, changes):
        bias, excess = (
            error.mean(1) / np.sqrt(variance.mean()),
            (error**2 - variance).mean(1) / variance.mean(),
        )
        assert abs(bias.mean()) < 4 * bias.std(ddof=1) / np.sqrt(BATCHES), name
        assert abs(excess.mean()) < 4 * excess.std(ddof=1) / np.sqrt(BATCHES), name
