"""The variational method, and whether its Pareto k tells a good fit from a bad one."""

import json
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import jdiff
from jdiff.cli.main import main
from jdiff.posterior import laplace
from jdiff.posterior.setup import MarginalSetup
from jdiff.posterior.whitening import Affine
from tests.inference.test_runner import DATA, Toy
from tests.oracles import ou_series

COVARIANCE = np.array([[1.5, 0.5, 0.0], [0.5, 0.8, 0.0], [0.0, 0.0, 1.0]])
MEAN = np.array([0.8, -0.5, 0.0])


@dataclass(frozen=True)
class Shaped:
    is_normal: bool

    def __call__(self, arrays, c):
        if self.is_normal:
            return -(c - MEAN) @ np.linalg.inv(COVARIANCE) @ (c - MEAN) / 2
        return -jnp.log1p(c**2).sum()

    def record(self, arrays, point):
        return {"log_scale": point.coefficients[0], "hyper": point.coefficients[:1]}


@dataclass(frozen=True)
class Started(Toy):
    """A normal posterior, or three Cauchy laws, whose approximation starts as a standard normal."""

    density: Shaped = Shaped(True)
    methods = ("variational",)

    def whiten(self, objective: laplace.Objective, previous):
        return Affine(np.zeros(3), np.eye(3))

    def set_up(self, data, method):
        return MarginalSetup(self)


def test_it_finds_a_normal_posterior_and_doubts_a_heavy_tailed_one():
    with pytest.warns(jdiff.JdiffWarning, match="close to the posterior"):
        fit = jdiff.fit(DATA, Started(), draws=2500)
    draws = np.concatenate(fit.posterior["coefficients"].values)
    np.testing.assert_allclose(draws.mean(0), MEAN, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.1)
    assert fit.diagnostics.approximate and not fit.diagnostics.converged and fit.diagnostics.pareto_k < 0.7
    with pytest.warns(jdiff.JdiffWarning, match="do not trust it"):
        assert jdiff.fit(DATA, Started(density=Shaped(False)), draws=2500).diagnostics.pareto_k > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
def test_the_command_gives_bands_close_to_the_samplers_and_saves_its_k(tmp_path):
    np.savetxt(tmp_path / "ou.txt", np.column_stack(ou_series(np.full(5000, 0.2))))
    assert (
        main(["fit", str(tmp_path / "ou.txt"), "--method", "variational", "--out", str(tmp_path / "out")])
        == 0
    )
    quick = jdiff.load(tmp_path / "out")
    assert (
        quick.diagnostics.pareto_k
        == json.loads((tmp_path / "out/summary.json").read_text())["pareto_k"]
        < 0.7
    )
    assert "Pareto k" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    states = np.linspace(-1.5, 1.5, 7)
    found, true = (fit.drift(states) for fit in (quick, jdiff.fit(quick.data)))
    sd = true.std(("chain", "draw"))
    assert np.all(abs(found.mean(("chain", "draw")) - true.mean(("chain", "draw"))) < 0.3 * sd)
    np.testing.assert_allclose(found.std(("chain", "draw")), sd, rtol=0.25)
