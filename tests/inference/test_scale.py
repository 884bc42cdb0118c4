"""Many series, many devices, and no needless compilation."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jdiff
from jdiff.cli.main import main
from jdiff.inference import chains
from jdiff.inference.samplers import sampler_for
from jdiff.io.coerce import as_observations
from tests.examples import MODELS, series
from tests.inference.test_runner import DATA, Toy
from tests.oracles import assert_same_posterior, ou_series

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
QUICK = jdiff.TimeVaryingVolatility(1, "iig")


def walks(count):
    """Walk `i` has the volatility `i + 1`."""
    steps = np.random.default_rng(0).normal(size=(count, 400))
    return {i: np.cumsum((i + 1) * row) for i, row in enumerate(steps)} | {"bad": np.ones(50)}


def assert_all_arrived(results, count):
    assert list(results) == [*range(count), "bad"] and isinstance(results.pop("bad"), jdiff.DataError)
    found = [float(fit.volatility().mean()) for fit in results.values()]
    np.testing.assert_allclose(found, np.arange(count) + 1, rtol=0.15)


@pytest.mark.long
def test_stopping_early_ends_the_workers_quietly():
    program = """
import jdiff, numpy as np

def stop(*_):
    raise KeyboardInterrupt

walks = np.cumsum(np.random.default_rng(0).normal(size=(20, 400)), 1)
jdiff.fit_many(dict(enumerate(walks)), jdiff.TimeVaryingVolatility(1, "iig"), on_result=stop)
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300).stderr
    assert "Interrupted" in said and "Traceback" not in said and "leaked" not in said


def test_one_bad_series_fails_alone_on_any_executor():
    with ThreadPoolExecutor(2) as pool, pytest.warns(jdiff.JdiffWarning, match="1 failed"):
        results = jdiff.fit_many(walks(3), QUICK, executor=pool, seed=5)
    assert results[1].posterior.identical(jdiff.fit(walks(3)[1], QUICK, seed=5).posterior)
    assert_all_arrived(results, 3)
    with pytest.raises(jdiff.ModelError, match="no option 'draw'"):
        jdiff.fit_many(walks(1), QUICK, draw=5)


def test_finished_fits_survive_ctrl_c():
    def interrupt(name, result):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        results = jdiff.fit_many(walks(2), QUICK, executor=pool, on_result=interrupt)
    assert [type(result) for result in results.values()] == [jdiff.Fit, InterruptedError, InterruptedError]


class Fatal:
    """Kills the process that reads it."""

    def __array__(self, *_, **__):
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.long
def test_a_series_that_kills_its_local_worker_fails_alone():
    results = jdiff.fit_many({"fatal": Fatal()} | walks(3), QUICK)
    assert isinstance(results.pop("fatal"), Exception)
    assert_all_arrived(results, 3)


@pytest.mark.long
def test_the_command_takes_many_files(tmp_path, capsys):
    files = [tmp_path / f"{name}.txt" for name in walks(2)]
    for file, values in zip(files, walks(2).values(), strict=True):
        np.savetxt(file, values)
    words = [
        "fit",
        *map(str, files),
        "--model",
        "volatility",
        "--prior",
        "iig",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(words) == 2 and "bad.txt: The series is constant" in capsys.readouterr().err
    assert jdiff.load(tmp_path / "out/1/fit.nc").volatility().mean() == pytest.approx(2, rel=0.2)
    assert main(words) == 2 and capsys.readouterr().out.count("skipped") == 2


@pytest.mark.long
def test_a_resumed_command_knows_its_files_in_any_order_and_keeps_their_status(tmp_path, capsys):
    (tmp_path / "old").mkdir()
    files = [str(tmp_path / name) for name in ("run.1.txt", "run.2.txt", "old/run.2.txt", "run.0.txt")]
    for seed, file in enumerate(files):
        np.savetxt(file, np.cumsum(np.random.default_rng(seed).normal(size=100)))
    flags = ["--model", "volatility", "--prior", "iig", "--draws", "20", "--out", str(tmp_path / "out")]
    assert main(["fit", *files[:3], *flags]) == 3 == main(["fit", *files[2::-1], *flags])
    assert capsys.readouterr().out.count("skipped") == 3
    main(["fit", *files[::-1], *flags])
    firsts = [jdiff.load(path).data.values[0] for path in tmp_path.glob("out/*/fit.nc")]
    assert sorted(firsts) == sorted(np.loadtxt(file)[0] for file in files)


@pytest.mark.long
def test_a_hundred_series_on_dask_with_a_worker_killed():
    from distributed import Client, LocalCluster

    arrived = []
    setup = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **setup
        ) as cluster,
        Client(cluster) as client,
    ):
        victim = cluster.workers[0].pid

        def on_result(name, result):
            arrived.append(name)
            if len(arrived) == 10:
                os.kill(victim, signal.SIGKILL)

        results = jdiff.fit_many(walks(100), QUICK, executor=client, on_result=on_result)
        assert cluster.workers[0].pid != victim
    assert_all_arrived(results, 100)


SHARDED = """
import sys, jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
if len(sys.argv) > 3:
    jax.distributed.initialize(sys.argv[3], 2, int(sys.argv[4]), coordinator_bind_address=sys.argv[3])
import numpy as np, jdiff
from tests.inference.test_runner import DATA, Toy
assert jax.device_count() == (2 if len(sys.argv) > 3 else 3)
np.save(sys.argv[1], jdiff.fit(DATA, Toy(), draws=1000).posterior["coefficients"])
"""


@pytest.mark.long
@pytest.mark.parametrize("processes", [1, 2])
def test_sharded_chains_give_the_single_process_posterior(processes, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    files = [tmp_path / f"{i}.npy" for i in range(processes)]
    rest = [["3"]] if processes == 1 else [["1", address, "0"], ["1", address, "1"]]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    children = [
        subprocess.Popen([sys.executable, "-c", SHARDED, file, *words], env=environment)
        for file, words in zip(files, rest, strict=True)
    ]
    try:
        assert [child.wait(200) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    alone = jdiff.fit(DATA, Toy(), draws=1000).posterior["coefficients"].values
    np.testing.assert_array_equal(np.load(files[0]), np.load(files[-1]))
    assert np.ptp(np.load(files[0])[:, 0, 0]) > 0
    assert_same_posterior(np.load(files[0]), alone)


@pytest.mark.long
@pytest.mark.parametrize("name", list(MODELS)[:6])
def test_a_second_series_of_similar_length_compiles_nothing(name):
    model, traced = replace(MODELS[name], period=40.0) if name == "periodic" else MODELS[name], []
    counts = (55, 50) if name == "stick-breaking" else (2000, 1900)

    def listen(event, duration, **details):
        if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            traced.append(details)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for seed, count in enumerate(counts):
            assert bool(traced) == bool(seed)
            traced.clear()
            jdiff.fit(
                ou_series(np.full(count, 0.1), seed)[1], model, chains=2, warmup=100, draws=25 + 25 * seed
            )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert traced == []


SAMPLERS = [(name, method) for name, model in MODELS.items() for method in model.methods if method != "auto"]
SAMPLERS = [pair for pair in SAMPLERS if pair[0] != "noisy-parametric" or pair[1] == "marginal"]


@pytest.mark.long
@pytest.mark.parametrize(("name", "method"), SAMPLERS)
def test_64_whole_chains_lower_for_cuda(x64, name, method):
    sampler = sampler_for(MODELS[name], as_observations(series(name)), method)
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 64), sampler.start(np.random.default_rng(0)))

    def whole(problem, seeds, starts):
        begun = jax.vmap(partial(chains.begin, sampler.kernel, problem))(seeds, starts)
        return chains.advance_together(sampler.kernel, problem, begun, np.int64(10))[1].values

    leaves, layout = jax.tree.flatten((sampler.problem, np.ones((64, 2), np.uint32), starts))
    flat = jax.jit(lambda *leaves: whole(*jax.tree.unflatten(layout, leaves)))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",) and all(
        out.shape[:2] == (64, chains.CHUNK) for out in exported.out_avals
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"), [("spline", "euler"), ("periodic", "continuous"), ("stick-breaking", "blocked")]
)
def test_64_vmapped_chains_run_on_the_cpu(x64, name, method):
    """These three call LAPACK in batches, on which some versions of JAX can deadlock."""
    run = chains.Chains(
        sampler_for(MODELS[name], as_observations(series(name)), method), 64, 0, 0, vectorize=True
    )
    run.run(chains.CHUNK)
    together = run.draws(chains.CHUNK).values
    assert all(np.isfinite(values).all() for values in together.values())
    # No two chains may share their random numbers.
    ends = np.hstack([values[:, -1].reshape(64, -1) for values in together.values()])
    assert len(np.unique(ends, axis=0)) == 64
