"""What `terms="auto"` chooses, and how soon: `python -m benchmarks.selection choices|coverage|speed`."""

import sys

import numpy as np

import jdiff
from benchmarks import rough_series, varying
from benchmarks.corpus import LOGGED, run, unit_of_time
from benchmarks.real_data import data_folder
from benchmarks.series import CASES, scoring_points, simulate
from jdiff.inference.fitting import Options, choose_terms
from jdiff.inference.progress import Progress
from jdiff.runtime.precision import float64
from jdiff.runtime.process import one_blas_thread

FLAGS = {
    "season": "--seasonal",
    "trend": "--trend",
    "factor": "--stochastic-volatility",
    "jumps": "--jumps",
    "outliers": "--outliers",
    "rounding": "--rounding",
    "memory": "--memory",
    "averaging": "--averaging",
    "noise": "--noise",
}
PAIRS = [
    ("season", "jumps"),
    ("season", "noise"),
    ("trend", "factor"),
    ("factor", "jumps"),
    ("jumps", "outliers"),
    ("memory", "season"),
    ("memory", "jumps"),
    ("noise", "jumps"),
    ("averaging", "factor"),
]
SEEDS, PLAIN_RUNS, COVERAGE_RUNS, STEPS = 10, 24, 4, 2000
AUTO = jdiff.SplineDiffusion(terms="auto")


def chosen(data: jdiff.Observations) -> set[str]:
    """The flags of the winner, which is not sampled."""
    with float64(), one_blas_thread():
        choice = choose_terms(data, AUTO, Options("marginal", 4, None, None, 0), Progress(False))
    return set(choice.candidates[0].options.split()) & set(FLAGS.values())


def choices() -> int:
    print("| the series has | runs | all of it found | and nothing else |\n|---|---|---|---|")
    quiet = 0
    for case in CASES.values():
        times, paths = simulate(case, PLAIN_RUNS // len(CASES), STEPS)
        quiet += sum(not chosen(jdiff.Observations(path, times)) for path in paths)
    print(f"| no term | {PLAIN_RUNS} | | {quiet} |", flush=True)
    met = quiet >= 0.9 * PLAIN_RUNS
    for kinds in [*((kind,) for kind in FLAGS), *PAIRS]:
        wanted = {FLAGS[kind] for kind in kinds}
        found = [chosen(rough_series.case(kinds, seed, STEPS).data) for seed in range(SEEDS)]
        whole = sum(wanted <= one for one in found)
        print(f"| {' and '.join(kinds)} | {SEEDS} | {whole} | {found.count(wanted)} |", flush=True)
        print([sorted(one) for one in found if one != wanted], file=sys.stderr, flush=True)
        met &= whole >= (8 if len(kinds) == 1 else 7)
    print(f"\nTargets {'met' if met else 'MISSED'}.")
    return int(not met)


def _covered(fit: jdiff.Fit, states: np.ndarray) -> tuple[float, bool]:
    points = scoring_points(states)
    low, high = fit.volatility(points).quantile([0.025, 0.975], ("chain", "draw")).values
    truth = rough_series.volatility(points)
    return float(np.mean((low <= truth) & (truth <= high))), fit.diagnostics.converged


def coverage() -> int:
    """Each series has a seed of its own, so that no two fits share their luck."""
    print("| the series has | true volatility inside the 95% band | in each series | converged |")
    print("|---|---|---|---|")
    shares: list[float] = []
    for number, kinds in enumerate([(), *((kind,) for kind in FLAGS), *PAIRS[:2]]):
        cases = [rough_series.case(kinds, 100 * (1 + run) + number, STEPS) for run in range(COVERAGE_RUNS)]
        jobs = [(case.data, AUTO, case.states) for case in cases]
        own, converged = zip(*varying.fit_all(jobs, _covered, chains=4, draws=None), strict=True)
        shares += own
        print(
            f"| {' and '.join(kinds) or 'no term'} | {np.mean(own):.0%} | "
            f"{', '.join(f'{share:.0%}' for share in own)} | {sum(converged)} |",
            flush=True,
        )
    mean, error = np.mean(shares), np.std(shares, ddof=1) / np.sqrt(len(shares))
    verdict = "met" if mean >= 0.88 else "MISSED"
    print(f"\nOver all, {mean:.1%} of the points, with a standard error of {error:.1%}. Target {verdict}.")
    return int(mean < 0.88)


def speed(*words: str) -> int:
    """The whole command on each real series, or on those whose names hold one of the `words`."""
    paths = sorted(data_folder().glob("series/*.csv"))
    unit = np.median([unit_of_time() for _ in range(3)])
    print("| series | rows | chosen | time in R | converged | misfits left |\n|---|---|---|---|---|---|")
    times, converged = [], 0
    for path in (path for path in paths if not words or any(word in path.name for word in words)):
        flags = ["--log"] * (path.stem in LOGGED)
        seconds, summary = run(path, *flags, "--auto")
        assert summary is not None, f"{path.name} was refused"
        options = next(row["options"] for row in summary["selection"]["candidates"] if row["chosen"])
        misfits = ", ".join(message.split(":")[0].lower() for message in summary["misfits"]) or "none"
        times.append(seconds / unit)
        converged += summary["converged"]
        print(
            f"| `{' '.join([path.name, *flags])}` | {summary['observations']:,} | `{options}` | {times[-1]:.1f} | "
            f"{'yes' if summary['converged'] else 'no'} | {misfits} |",
            flush=True,
        )
    met = np.median(times) <= 20 and max(times) <= 60 and converged >= len(times) - 2
    print(
        f"\nR was {unit:.1f} s. The median run took {np.median(times):.0f} R, and {converged} of {len(times)} "
        f"converged. Targets {'met' if met else 'MISSED'}."
    )
    return int(not met)


if __name__ == "__main__":
    sys.exit({"choices": choices, "coverage": coverage, "speed": speed}[sys.argv[1]](*sys.argv[2:]))
