"""The cache of traced programs. Each run is its own process, since turning the cache on lasts."""

import subprocess
import sys

import pytest

import jdiff
from jdiff.runtime import caching

FIT = """
import sys, numpy as np, jdiff
jdiff.enable_cache(sys.argv[1])
values = np.cumsum(np.random.default_rng(0).normal(size=200))
fit = jdiff.fit(values, jdiff.TimeVaryingVolatility(3), chains=1, warmup=25, draws=25)
print("blackjax" in sys.modules, fit.posterior["theta"].values[0, -1].tolist())
"""
OWN_FUNCTION = """
import sys, numpy as np, jdiff
from jdiff.runtime.compiling import program
from jdiff.posterior.approximation import _value
jdiff.enable_cache(sys.argv[1])
def density(arrays, coefficients):
    return float(sys.argv[2]) * coefficients
print(program(_value, density, (), np.float32(1))((), np.float32(1)))
"""
PRIORS = """
import sys, jax, numpyro.distributions as dist, jdiff
from jdiff.posterior.priors import standardised
from jdiff.runtime import caching
jdiff.enable_cache(sys.argv[1])
laws = {"a": dist.Normal(1.0, 2.0), "b": dist.TruncatedNormal(3.0, 4.0, low=0.0), "c": dist.LogNormal().mask(False)}
priors = standardised(laws, {})[0]
print(list({"loc", "scale"})[0], jax.tree.leaves(priors), caching.place_of(jax.tree.structure(priors)).name)
"""


def run(script, *words):
    command = [sys.executable, "-W", "ignore", "-c", script, *map(str, words)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@pytest.mark.slow
def test_a_later_run_traces_nothing_and_draws_the_same_and_damage_is_mended(tmp_path):
    """Only tracing imports BlackJAX."""
    traced, draws = run(FIT, "").split(" ", 1)
    assert traced == "True"
    assert [run(FIT, tmp_path) for _ in range(2)] == [f"True {draws}", f"False {draws}"]
    for path in tmp_path.glob("*.traced"):
        path.write_bytes(path.read_bytes()[:-100])
    assert [run(FIT, tmp_path) for _ in range(2)] == [f"True {draws}", f"False {draws}"]


def test_a_users_function_is_never_taken_from_the_cache(tmp_path):
    assert [run(OWN_FUNCTION, tmp_path, factor) for factor in (2, 3)] == ["2.0", "3.0"]
    assert not list(tmp_path.glob("*.traced"))


@pytest.mark.slow
def test_priors_are_laid_out_alike_in_every_process(tmp_path, monkeypatch):
    """NumPyro's own layout follows the order of a set, which these two hash seeds reverse."""
    answers = []
    for seed in ("5", "6"):
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        answers.append(run(PRIORS, tmp_path).split(" ", 1))
    (first, layout), (other, again) = answers
    assert first != other and layout == again


def test_each_function_of_the_catalog_has_its_own_place(tmp_path, monkeypatch):
    monkeypatch.setattr(caching, "folder_in_use", tmp_path)
    model = jdiff.catalog.cir()
    places = {
        caching.place_of(f) for f in (model.volatility, model.lamperti.transform, model.lamperti.inverse)
    }
    assert len(places - {None}) == 3 and caching.place_of(lambda v, p: v) is None
