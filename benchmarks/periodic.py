"""Cost, mixing and coverage of `PeriodicDrift`: `python -m benchmarks.periodic [cost|coverage]`."""

import resource
import sys
import time
import warnings

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jdiff
from benchmarks.periodic_reference import DRIFTS, fourier, main_drift, paper_chain, simulate
from benchmarks.timing import one_chain
from jdiff.numerics.convergence import ess_and_rhat

POINTS = (np.arange(50) + 0.5) / 50


def lowest_ess(levels: np.ndarray, thetas: np.ndarray) -> float:
    """Over the level and the drift."""
    return ess_and_rhat(np.column_stack([levels, thetas @ fourier(POINTS, thetas.shape[1]).T])[None])[0].min()


def cost() -> None:
    path = simulate(main_drift, 0.001, 200_000)
    print(
        "| observations | imputed points | ms per draw | lowest ESS per draw | ESS/s | NumPy's ESS/s |\n"
        + "|---" * 6
        + "|"
    )
    settings = [(20_000, 1, 0, 2000, 0), (200_000, 1, 0, 2000, 40_000), (1000, 50, 49, 300, 0)]
    settings += [(1000, 50, 25, 1000, 0), (1000, 50, 100, 1000, 0), (4000, 50, 49, 300, 300)]
    for count, stride, imputed, draws, plain_draws in settings:
        values, dt = path[::stride][: count + 1], 0.001 * stride
        model = jdiff.PeriodicDrift(volatility=1.0, imputed_points=imputed or None)
        seconds, found = one_chain(
            model, jdiff.Observations(values, dt=dt), "imputation" if imputed else "continuous", draws
        )
        ess, plain = lowest_ess(found["level"][0], found["theta"][0]), ""
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        if plain_draws:
            began = time.perf_counter()
            chain = paper_chain(values, dt, imputed, plain_draws)
            plain = f"{lowest_ess(*chain) / (time.perf_counter() - began):.2g}"
        print(
            f"| {count:,} | {imputed} | {1e3 * seconds / draws:.1f} | {ess / draws:.2f} "
            f"| {ess / seconds:.3g} | {plain} |",
            flush=True,
        )
    print(f"\nPeak memory before the last NumPy run: {memory:.1f} GB")


def coverage(seeds: int = 6) -> None:
    print("| drift | beta | coverage of 90% bands | lowest seed | converged |\n" + "|---" * 5 + "|")
    for name, beta in [*((name, 1.5) for name in DRIFTS), ("b2", None)]:
        drift, rows = DRIFTS[name], []
        for seed in range(seeds):
            data = jdiff.Observations(simulate(drift, 0.1, 2000, seed), dt=0.1)
            fit = jdiff.fit(data, jdiff.PeriodicDrift(volatility=1.0, beta=beta))
            table, true = fit.curves(POINTS, level=0.9), np.asarray(drift(POINTS))
            rows.append(
                [
                    np.mean((table["drift_low"] <= true) & (true <= table["drift_high"])),
                    fit.diagnostics.converged,
                ]
            )
        covered, converged = np.transpose(rows)
        shares = f"{covered.mean():.0%} | {covered.min():.0%} | {converged.mean():.0%}"
        print(f"| {name} | {beta or 'learned'} | {shares} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    with jax.enable_x64(True), threadpool_limits(1):
        for part in sys.argv[1:] or ("cost", "coverage"):
            {"cost": cost, "coverage": coverage}[part]()
