"""The runner, HMC and the whitening, on a small hierarchical model whose posterior a grid gives."""

import itertools
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from scipy import stats

import jdiff
from jdiff.inference import marginal
from jdiff.inference.chains import Chains
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Phase
from jdiff.likelihoods.protocol import Uniform
from jdiff.likelihoods.resolution import RESOLUTIONS
from jdiff.models.base import Model
from jdiff.numerics.arrays import namespace
from jdiff.posterior import laplace
from jdiff.posterior.curves import Curves
from jdiff.posterior.refinement import approximate
from jdiff.posterior.sampler import Review, Variables
from jdiff.results.diagnostics import Mixing, assess
from jdiff.runtime import watch
from tests.oracles import assert_matches, assert_same_posterior, grid_moments

DATA = jdiff.Observations([0.3, -2.0, 3.5])


class SharedScale(NamedTuple):
    ones: np.ndarray

    def scales(self, hyper):
        return namespace(hyper).exp(hyper) * self.ones

    def log_hyperprior(self, hyper):
        return -(hyper**2).sum(-1) / 2


@dataclass(frozen=True)
class StudentDensity:
    def __call__(self, arrays, coefficients):
        values, tilt = arrays
        return jax.scipy.stats.t.logpdf(values - coefficients, 5).sum() + tilt * coefficients[0]

    def record(self, arrays, point):
        return {"log_scale": point.hyper[0], "hyper": point.hyper}


@dataclass(frozen=True)
class Toy(Model):
    """Three means under one unknown scale. `tilts` is the likelihood's error at each resolution."""

    tilts: tuple = (0.0,) * 6
    name, methods, density = "toy", ("marginal",), StudentDensity()

    @property
    def transition(self):
        return Uniform(lambda _, resolution: [r.nodes for r in RESOLUTIONS].index(resolution.nodes))

    def arrays(self, transition, pilot):
        return DATA.values, np.float64(self.tilts[transition.prepare(None)])

    def field(self, coefficients):
        """It is no diffusion, so it has none."""

    pilot_field = field

    def whiten(self, objective, previous):
        return laplace.hierarchical(objective, np.zeros(3), SharedScale(np.ones(3)), np.zeros(1))

    variables = Variables(dict, {"coefficients": ("mean",), "hyper": ("scale",)})

    def set_up(self, data, method):
        return marginal.sampler(approximate(self))

    def curves(self, data, posterior, constants):
        return Curves(
            "state",
            lambda n: np.zeros(1),
            {"drift": lambda _: posterior["coefficients"].values},
            ("log_scale",),
        )


def assert_is_the_toy_posterior(fit):
    log_scale, mean = np.linspace(-5, 5, 201)[:, None], np.linspace(-25, 25, 20001)
    prior = stats.norm(0, np.exp(log_scale)).pdf(mean)
    joints = [prior * stats.t(5).pdf(value - mean) for value in DATA.values]
    log_density = (
        np.log(joints[0] + 1e-300)
        + sum(np.log(j.sum(1, keepdims=True)) for j in joints[1:])
        - log_scale**2 / 2
    )
    draws = np.stack([fit.posterior["log_scale"], fit.posterior["coefficients"][..., 0]], axis=-1)
    assert_matches(draws, *grid_moments(log_density, log_scale, mean))


def test_whitened_hmc_matches_a_grid():
    assert_is_the_toy_posterior(jdiff.fit(DATA, Toy(), draws=4000))


def test_a_standard_normal_is_turned_without_error_in_any_dimension(x64):
    position, never = np.random.default_rng(0).normal(size=5000), Phase(np.int64(1), np.int64(0))
    start = hmc.init(position, -position @ position / 2, hmc.DEFAULT_SETTINGS)
    state, stats = jax.jit(partial(hmc.step, jax.random.key(0), lambda x: -x @ x / 2))(start, never)
    assert stats["acceptance_rate"] == pytest.approx(1, abs=1e-9)
    angle = stats["n_steps"] * stats["step_size"]
    assert np.corrcoef(position, state.position)[0, 1] == pytest.approx(np.cos(angle), abs=0.05)


class Cramped(Toy):
    """Its whitening takes the scale to be known twelve times better than it is."""

    def whiten(self, objective, previous):
        found = super().whiten(objective, previous)
        return found._replace(hyper_factor=found.hyper_factor / 12)


def test_chains_that_crawl_start_again_with_longer_trajectories():
    def length(model):
        stats = jdiff.fit(DATA, model).sample_stats
        return float((stats["n_steps"] * stats["step_size"]).mean())

    assert length(Toy()) < 2 and length(Cramped()) > 5


def test_an_inaccurate_likelihood_is_refined():
    fit = jdiff.fit(DATA, Toy((2.0, 0.5, 0.0, 0.0, 0.0, 0.0)), draws=2000)
    assert fit.diagnostics.likelihood_error < 1e-12
    assert_is_the_toy_posterior(fit)


class Correctable(Uniform):
    correctable = True


class Corrected(Toy):
    @property
    def transition(self):
        return Correctable(super().transition.build)


def test_a_linear_error_is_subtracted_in_place_of_refining():
    model = Corrected((0.5, 0.0, 9.0, 9.0, 9.0, 9.0))
    with jax.enable_x64(True):
        found = approximate(model)
    assert found.transition.level == 0 and found.problem.correction == pytest.approx([-0.5, 0, 0], abs=1e-6)
    assert_is_the_toy_posterior(jdiff.fit(DATA, model, draws=2000))


def test_a_likelihood_that_stays_inaccurate_is_reported():
    with pytest.warns(jdiff.JdiffWarning, match="accurately"):
        fit = jdiff.fit(DATA, Toy((0.0, 1.0) * 3))
    assert fit.diagnostics.likelihood_error > 0.1
    assert not fit.diagnostics.converged


def test_sampling_goes_on_until_converged_in_float64():
    fit = jdiff.fit(DATA, Toy())
    assert fit.diagnostics.converged and fit.diagnostics.min_ess >= 400 and fit.diagnostics.max_rhat <= 1.01
    assert fit.posterior["log_scale"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_too_few_draws_warn():
    with pytest.warns(jdiff.JdiffWarning, match="not converged"):
        fit = jdiff.fit(DATA, Toy(), chains=3, warmup=33, draws=17)
    assert not fit.diagnostics.converged
    assert fit.posterior["log_scale"].shape == (3, 17)


def test_the_seed_alone_decides_the_draws():
    first, longer, other = (
        jdiff.fit(DATA, Toy(), draws=draws, seed=seed).posterior["log_scale"].values
        for draws, seed in ((1000, 1), (1100, 1), (1000, 2))
    )
    np.testing.assert_array_equal(first, longer[:, :1000])
    assert not np.any(first == other)


def test_vmapped_chains_give_the_same_posterior(x64):
    sampler = Toy().set_up(DATA, "marginal")
    runs = [Chains(sampler, 4, 100, 0, vectorize) for vectorize in (True, False)]
    for run in runs:
        run.run(1100)
    assert_same_posterior(*(run.draws(1000).values["coefficients"] for run in runs))


def test_progress_is_drawn_only_when_asked_or_on_a_terminal(capsys):
    jdiff.fit(DATA, Toy())
    assert capsys.readouterr().err == ""
    jdiff.fit(DATA, Toy(), progress=True)
    assert "Sampling" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"chains": 0}, {"draws": 2.5}, {"seed": -1}, {"method": "magic"}])
def test_bad_options_are_named(options):
    with pytest.raises(jdiff.ModelError, match=next(iter(options))):
        jdiff.fit(DATA, Toy(), **options)


def test_importing_starts_nothing():
    script = """
import sys, jdiff
jdiff.read, jdiff.Observations
assert "jax" not in sys.modules
from jdiff import *
import jax
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
assert jax.device_count() == 3 and not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_time_limit_returns_the_first_of_the_same_draws(monkeypatch, tmp_path):
    whole, clock = jdiff.fit(DATA, Toy(), draws=2000), itertools.count()
    # Each look at this clock takes a second, so the test does not depend on the machine's speed.
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with pytest.warns(jdiff.JdiffWarning, match="time limit of 200 s"):
        cut = jdiff.fit(DATA, Toy(), draws=2000, time_limit=200, checkpoint=tmp_path / "c.npz")
    count = cut.posterior.sizes["draw"]
    assert 100 < count < 2000 and cut.diagnostics.timed_out and not cut.diagnostics.converged
    assert cut.posterior.equals(whole.posterior.isel(draw=slice(count)))
    resumed = jdiff.fit(DATA, Toy(), draws=2000, time_limit=1e6, checkpoint=tmp_path / "c.npz")
    assert resumed.posterior.equals(whole.posterior) and resumed.diagnostics == whole.diagnostics


@pytest.mark.parametrize("limit", [0, -1, "soon", True, np.nan])
def test_a_time_limit_must_be_positive(limit):
    with pytest.raises(jdiff.ModelError, match="positive number of seconds"):
        jdiff.fit(DATA, Toy(), time_limit=limit)


class Costly(Toy):
    def set_up(self, data, method):
        return replace(super().set_up(data, method), most_work=300)


def test_sampling_stops_when_its_work_is_spent_unless_draws_are_asked_for():
    with pytest.warns(jdiff.JdiffWarning, match="not converged"):
        fit = jdiff.fit(DATA, Costly())
    assert fit.sample_stats["n_steps"].sum("draw").max() < 300 and not fit.diagnostics.timed_out
    assert jdiff.fit(DATA, Costly(), draws=1000).posterior.sizes["draw"] == 1000


@dataclass(frozen=True)
class Restarted(Toy):
    """Its review always asks to start again, with a sampler whose draws are all shifted by 100."""

    is_only_slow: bool = False

    def set_up(self, data, method):
        first = super().set_up(data, method)
        shifted = replace(
            first.variables, from_record=lambda values: {name: own + 100 for name, own in values.items()}
        )
        review = Review(retry=lambda: replace(first, variables=shifted), is_only_slow=self.is_only_slow)
        return replace(first, review=lambda _: review)


def has_restarted(fit):
    return bool(fit.posterior["log_scale"].mean() > 50)


@pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
@pytest.mark.parametrize(
    "is_only_slow, draws, restarts", [(True, 2000, False), (True, 25, True), (False, 2000, True)]
)
def test_converged_draws_are_not_thrown_away_for_a_sampler_that_only_mixes_better(
    is_only_slow, draws, restarts
):
    assert has_restarted(jdiff.fit(DATA, Restarted(is_only_slow=is_only_slow), draws=draws)) == restarts


@pytest.mark.parametrize("later_ess, reviews", [(100.0, 3), (350.0, 2)])
def test_a_run_is_reviewed_again_when_its_ess_falls(monkeypatch, later_ess, reviews):
    found = iter([Mixing(300.0, 1.02), Mixing(later_ess, 1.02), Mixing(500.0, 1.0)])
    monkeypatch.setattr("jdiff.inference.fitting._mixing", lambda *_: next(found))
    review, own = Mock(return_value=Review()), Toy.set_up
    monkeypatch.setattr(Toy, "set_up", lambda *given: replace(own(*given), review=review))
    jdiff.fit(DATA, Toy())
    assert review.call_count == reviews


def test_a_time_limit_keeps_the_attempt_with_more_draws(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    jdiff.fit(DATA, Toy(), draws=2000, time_limit=1e6)
    with pytest.warns(jdiff.JdiffWarning, match="time limit"):
        fit = jdiff.fit(DATA, Restarted(), draws=2000, time_limit=1.5 * next(clock))
    assert fit.posterior.sizes["draw"] == 2000 and not has_restarted(fit)


def test_chains_that_have_not_moved_are_reported_as_such():
    stuck, slow = (
        assess(Mixing(4.0, rhat), Review(("Observe more often.",)), {}, (), (), ("Give a prior.",))
        for rhat in (1e15, 1.2)
    )
    assert "hardly moved" in stuck.warnings[0] and len(stuck.warnings) == 1 and stuck.are_chains_apart
    assert "more draws" in slow.warnings[0] and len(slow.warnings) == 3 and not slow.are_chains_apart
