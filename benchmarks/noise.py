"""The spline fit under measurement noise: `python -m benchmarks.noise [cost|coverage]`."""

import sys
import tempfile
import warnings

import numpy as np

import jdiff
from benchmarks.accuracy import score
from benchmarks.series import CASES, simulate
from benchmarks.timing import one_chain, run_python, time_command

WELL = CASES["double well, step 0.1"]
MODEL = jdiff.SplineDiffusion(noise="estimate")
SEEDS = 5


def noisy_well(seed: int, count: int = 2000) -> tuple[jdiff.Observations, jdiff.Observations]:
    """The double well as it is, and with noise of standard deviation 0.1."""
    times, (path,) = simulate(WELL, 1, count, seed)
    noise = 0.1 * np.random.default_rng(seed).standard_normal(len(path))
    return jdiff.Observations(path, times), jdiff.Observations(path + noise, times)


def cost() -> None:
    print("| seed | noise-free | noisy | ratio |\n|---|---|---|---|")
    seconds = [
        (time_command(clean).seconds, time_command(noisy, "--noise", "estimate").seconds)
        for clean, noisy in map(noisy_well, range(SEEDS))
    ]
    for label, (plain, ours) in [*enumerate(seconds), ("mean", np.mean(seconds, axis=0))]:
        print(f"| {label} | {plain:.1f} s | {ours:.0f} s | {ours / plain:.1f} |")
    print(
        "\n| observations | ms per gradient | gradients per draw | peak memory |\n|---|---|---|---|",
        flush=True,
    )
    for count in (2000, 20_000):
        with tempfile.NamedTemporaryFile("r") as file:
            memory = run_python(
                "-c", f"import benchmarks.noise as b; b.gradients({count}, {file.name!r})"
            ).gigabytes
            print(f"| {count:,} | {file.read()} | {memory:.1f} GB |", flush=True)


def gradients(count: int, path: str) -> None:
    seconds, found = one_chain(MODEL, noisy_well(0, count)[1], "marginal", 25, 50)
    with open(path, "w") as file:
        file.write(f"{1e3 * seconds / found['n_steps'].sum():.1f} | {found['n_steps'].mean():.0f}")


def coverage() -> None:
    print(
        "| seed | noise sd | drift error | volatility error | drift coverage | volatility coverage | converged |"
    )
    print("|---" * 7 + "|")
    rows = []
    for seed in range(SEEDS):
        fit = jdiff.fit(noisy_well(seed)[1], MODEL)
        rows.append([float(fit.posterior["noise_sd"].mean()), *score(WELL, fit)])
        print(
            "| {} | {:.3f} | {:.2f} | {:.3f} | {:.0%} | {:.0%} | {:.0%} |".format(seed, *rows[-1]), flush=True
        )
    print("| mean | {:.3f} | {:.2f} | {:.3f} | {:.0%} | {:.0%} | {:.0%} |".format(*np.mean(rows, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    for part in sys.argv[1:] or ("cost", "coverage"):
        {"cost": cost, "coverage": coverage}[part]()
