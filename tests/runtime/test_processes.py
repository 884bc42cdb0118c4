"""Paths, pickles, forks, threads and caches: what a fit shares with the world around it."""

import io
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from threadpoolctl import threadpool_info

import jdiff
from jdiff.cli.main import main
from jdiff.runtime import process
from tests.examples import MODELS

FOLDER = Path(__file__).parents[1] / "fixtures/format-2"
QUICK = jdiff.TimeVaryingVolatility(1, "iig")
WALK = np.cumsum(np.random.default_rng(0).normal(size=400))
pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty home folder, and another to work in."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "home"


@pytest.fixture(scope="module")
def fit():
    return jdiff.load(FOLDER / "volatility.nc")


def test_every_path_may_start_with_a_tilde(home, fit):
    fit.save("~/a.nc")
    fit.report(Path("~/a.html"))
    assert jdiff.load(b"~/a.nc").posterior.identical(fit.posterior)
    np.savetxt(home / "walk.txt", WALK)
    jdiff.fit("~/walk.txt", QUICK, checkpoint="~/state")
    assert main(["fit", "~/walk.txt", "--model=volatility", "--prior=iig", "--bins=1", "--out=~/out"]) == 0
    assert main(["forecast", "~/out", "--horizons", "1", "--out=~/ahead.csv"]) == 0
    assert main(["report", "~/a.nc", "--out=~/a.html"]) == 2
    assert len(jdiff.load("~/out").data) == len(WALK)
    written = sorted(name for name in os.listdir(home) if not name.startswith("."))
    assert written == ["a.html", "a.nc", "ahead.csv", "out", "state", "walk.txt"]
    assert os.listdir() == []


@pytest.mark.parametrize("name", ["./~/a.nc", "~$a.nc", "é [1]*.nc", "a" * 250 + ".nc"], ids=lambda n: n[:8])
def test_odd_names_are_taken_as_they_stand(home, fit, name):
    fit.save(name)
    assert os.path.getsize(name) > 0 and jdiff.load(name).posterior.identical(fit.posterior)
    assert os.listdir(home) == []


def test_saving_follows_a_link_and_keeps_permissions(home, fit):
    (home / "real.nc").touch(0o600)
    os.symlink(home / "real.nc", "link.nc")
    fit.save("link.nc")
    assert os.path.islink("link.nc") and len(jdiff.load(home / "real.nc").data) == len(fit.data)
    assert (home / "real.nc").stat().st_mode & 0o777 == 0o600


def test_what_names_no_file_is_refused(home, fit):
    os.mkfifo("pipe")
    for path, message in [
        ("s3://bucket/a.nc", "URL"),
        ("", "not a path"),
        (io.BytesIO(), "not BytesIO"),
        ("~", "a folder"),
        ("pipe", "not a regular file"),
    ]:
        with pytest.raises(jdiff.DataError, match=message):
            fit.save(path)
    assert os.listdir() == ["pipe"]


def test_no_command_writes_over_its_own_input(home, fit, capsys):
    fit.save("fit.nc")
    np.savetxt("curves.csv", WALK)
    assert main(["report", ".", "--out", "fit.nc", "--overwrite"]) == 2
    assert main(["fit", "curves.csv", "--out", ".", "--overwrite"]) == 2
    assert capsys.readouterr().err.count("Choose another --out") == 2
    assert len(jdiff.load("fit.nc").data) == len(fit.data) and len(np.loadtxt("curves.csv")) == len(WALK)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_that_has_been_used_pickles(name):
    fit = jdiff.load(FOLDER / f"{name}.nc")
    curves, again = fit.curves(), pickle.loads(pickle.dumps(fit))
    assert again.curves().equals(curves) and again.model == fit.model


def test_a_model_of_lambdas_pickles_without_losing_digits():
    with jax.enable_x64(True):
        third = jnp.array(1 / 3)
    model = jdiff.ParametricDiffusion(lambda v, p: third, lambda v, p: p["s"], {"s": dist.HalfNormal(2.0)})
    again = pickle.loads(pickle.dumps(model))
    assert np.asarray(again.drift(0.0, {})).item() == 1 / 3 and again.priors["s"].scale == 2
    changed = pickle.loads(pickle.dumps(jdiff.catalog.cir({"rate": dist.HalfNormal(3.0)}, noise="known")))
    assert (changed.noise, changed.priors["rate"].scale) == ("known", 3)


@pytest.mark.slow
def test_workers_keep_float64():
    with jax.enable_x64(True):
        values = jnp.asarray(1e6 + WALK / 100)
    np.testing.assert_array_equal(jdiff.fit_many({"a": values}, QUICK)["a"].data.values, 1e6 + WALK / 100)


FORKS = """
import multiprocessing, numpy as np, jdiff
from concurrent.futures import ProcessPoolExecutor
walk, model = np.cumsum(np.random.default_rng(0).normal(size=99)), jdiff.TimeVaryingVolatility(1, "iig")
for _ in range(2):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        print(jdiff.fit_many({"a": walk}, model, executor=pool, time_limit=100)["a"])
    jdiff.fit(walk, model)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(pool.submit(jdiff.fit, walk, model).exception())
"""


@pytest.mark.slow
def test_a_fork_works_before_jax_has_started_and_says_so_after():
    lines = subprocess.check_output([sys.executable, "-W", "ignore", "-c", FORKS], text=True, timeout=200)
    before, *after = lines.splitlines()
    assert before.startswith("<Fit") and ["'spawn'" in line for line in after] == [True, True]


def test_a_containers_quota_limits_the_cores(monkeypatch):
    quota, exists, plain = "/sys/fs/cgroup/cpu.max", os.path.exists, open
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr(
        "builtins.open", lambda f, *a, **k: io.StringIO("300000 100000") if f == quota else plain(f, *a, **k)
    )
    assert process.cores() == 3


def test_overlapping_fits_leave_the_blas_limit_as_they_found_it():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, leave = Event(), Event()

    def second():
        with process.one_blas_thread():
            entered.set()
            leave.wait(30)

    if (before := limits()) <= {1}:
        pytest.skip("BLAS has one thread to begin with")
    with ThreadPoolExecutor(1) as pool:
        with process.one_blas_thread():
            running = pool.submit(second)
            entered.wait(30)
        during = limits()
        leave.set()
        running.result()
        assert (during, limits()) == ({1}, before)


COMPILES = "import sys, jax, jdiff; jdiff.enable_cache(sys.argv[1]); print(jax.jit(lambda x: 2 * x)(3))"


def test_damaged_machine_code_is_replaced(tmp_path):
    def run():
        done = subprocess.run([sys.executable, "-c", COMPILES, tmp_path], capture_output=True, text=True)
        assert (done.stdout, "Error reading" in done.stderr) == ("6\n", False)

    (tmp_path / "my-cache").write_text("not JAX's")
    run()
    (entry,) = tmp_path.glob("jit*-cache")
    entry.write_bytes(cut := entry.read_bytes()[:-50])
    run()
    written = entry.stat().st_mtime_ns
    run()
    assert len(entry.read_bytes()) > len(cut) and entry.stat().st_mtime_ns == written
    assert (tmp_path / "my-cache").exists()
