"""The rough terms' accuracy and speed: `python -m benchmarks.rough accuracy|coverage|speed|scale`."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jdiff
from benchmarks import corpus, rough_series, varying
from benchmarks.corpus import run, unit_of_time
from benchmarks.real_data import data_folder
from benchmarks.rough_series import JUMP_SHARE, STEP, TERMS, Case
from benchmarks.timing import write_series
from jdiff.results.adequacy import autocorrelation

SEEDS = 10
MOST_ERROR = {"jumps": 0.06, "outliers": 0.05, "rounding": 0.06, "factor": 0.12}


def measured(fit: jdiff.Fit, case: Case) -> dict[str, float]:
    """Of one fit: its coverage and error, and what its term found."""
    states = np.linspace(*np.quantile(case.states, [0.025, 0.975]), 41)
    found = {}
    for name, truth in (("drift", rough_series.drift), ("volatility", rough_series.volatility)):
        low, high = np.quantile(getattr(fit, name)(states), [0.025, 0.975], axis=(0, 1))
        found[name] = np.mean((low <= truth(states)) & (truth(states) <= high))
    ratio = fit.volatility(states).values.mean((0, 1)) / rough_series.volatility(states)
    # A slow factor and the curve's level trade against each other, so there it is the shape that counts.
    found["error"] = np.sqrt(np.mean((ratio / (ratio.mean() if case.log_factor.any() else 1.0) - 1) ** 2))
    if "jump_rate" in fit.posterior:
        low, high = np.quantile(fit.posterior["jump_rate"], [0.05, 0.95])
        found["held"] = low <= JUMP_SHARE / STEP <= high
        found |= {
            "rate": float(fit.posterior["jump_rate"].mean()),
            "size": float(fit.posterior["jump_sd"].mean()),
        }
    if "outlier_share" in fit.posterior:
        accused = fit.outliers().values > 0.5
        found |= {"caught": accused[case.is_outlier].sum(), "accused": accused[~case.is_outlier].mean()}
    if "factor_sd" in fit.posterior:
        found["clustering"] = autocorrelation(abs(fit.residuals().values), 1)[0]
    said = fit._findings + fit.diagnostics.notes
    found["quiet"] = any("none found" in line or "has no effect" in line for line in said)
    return found


def by_jumpdiff(case: Case) -> tuple[float, float, float]:
    """The jumpdiff package's volatility error, rate and jump sd, at whichever of some bandwidths suits the first."""
    import jumpdiff

    states = np.linspace(*np.quantile(case.states, [0.025, 0.975]), 41)
    found = []
    for bandwidth in (0.2, 0.35, 0.5, 0.75, 1.0):
        with warnings.catch_warnings(action="ignore"):
            edges, moments = jumpdiff.moments(case.data.values, bw=bandwidth)
            variance = float(np.ravel(jumpdiff.jump_amplitude(moments))[0])
            rate = float(np.ravel(jumpdiff.jump_rate(moments))[0]) / STEP
        second = np.interp(states, np.ravel(edges), moments[2].ravel()) / STEP
        ratio = np.sqrt(np.maximum(second - rate * variance, 0.0)) / rough_series.volatility(states)
        found.append((np.sqrt(np.mean((ratio - 1) ** 2)), rate, variance**0.5))
    return min(found)


def accuracy(*kinds: str) -> int:
    """For these `kinds` of `TERMS`, or for all."""
    chosen = {kind: TERMS[kind] for kind in kinds or TERMS}

    def fitted(added: tuple[str, ...], kind: str | None) -> tuple[list[Case], dict[str, np.ndarray]]:
        cases = [rough_series.case(added, seed) for seed in range(SEEDS)]
        model = jdiff.SplineDiffusion(terms=[TERMS[kind]] if kind else [])
        results = varying.fit_all([(case.data, model, case) for case in cases], measured, draws=600)
        return cases, {name: np.array([result[name] for result in results]) for name in results[0]}

    def row(added: str, term: str, found: dict[str, np.ndarray], also: str) -> bool:
        shares = found["drift"].mean(), found["volatility"].mean()
        print(
            f"| {added} | {term} | {shares[0]:.1%} | {shares[1]:.1%} | {found['error'].mean():.3f} | {also} |",
            flush=True,
        )
        return 0.88 <= min(shares) <= max(shares) <= 0.99

    def missed_by(estimates: np.ndarray, truth: float) -> str:
        return f"{np.sqrt(np.mean((estimates / truth - 1) ** 2)):.2f}"

    print(
        "| added | term | drift covered | volatility covered | volatility error | also |\n|---|---|---|---|---|---|"
    )
    met = True
    for kind, term in chosen.items():
        cases, found = fitted((kind,), kind)
        also = ""
        if kind == "jumps":
            errors, rates, sizes = np.transpose(list(map(by_jumpdiff, cases)))
            rate, size = JUMP_SHARE / STEP, 5 * STEP**0.5
            also = (
                f"the rate's 90% interval held the truth in {found['held'].sum()} of {SEEDS}. Relative errors of the "
                f"volatility, the rate and the jumps' sd: {found['error'].mean():.3f}, "
                f"{missed_by(found['rate'], rate)} "
                f"and {missed_by(found['size'], size)}; jumpdiff's {errors.mean():.3f}, {missed_by(rates, rate)} and "
                f"{missed_by(sizes, size)}"
            )
            met &= found["held"].sum() >= 8 and found["error"].mean() < errors.mean()
        elif kind == "outliers":
            caught = found["caught"].sum() / sum(case.is_outlier.sum() for case in cases)
            also = f"{caught:.1%} of them found, and {found['accused'].mean():.3%} of good readings accused"
            met &= caught >= 0.95 and found["accused"].mean() < 0.001
        elif kind == "factor":
            also = f"lag-1 correlation of absolute residuals at most {abs(found['clustering']).max():.3f}"
            met &= abs(found["clustering"]).max() < 0.06
        met &= row(kind, f"`{term.flag}`", found, also) and found["error"].mean() <= MOST_ERROR[kind]
    plain = fitted((), None)[1]
    row("nothing", "none", plain, "")
    for kind, term in chosen.items():
        found = fitted((), kind)[1]
        met &= row(
            "nothing", f"`{term.flag}`", found, f"reports no effect in {found['quiet'].sum()} of {SEEDS}"
        )
        met &= abs(found["error"].mean() - plain["error"].mean()) <= 0.01 and found["quiet"].all()
    print(f"\nTargets {'met' if met else 'MISSED'}.")
    return int(not met)


def coverage() -> int:
    """Of the two terms whose hidden part trades against the volatility."""
    print("| term | drift covered | volatility covered | volatility error |\n|---|---|---|---|")
    met = True
    for kind, term in (("factor", TERMS["factor"]), ("memory", jdiff.terms.Memory())):
        cases = [rough_series.case((kind,), seed) for seed in range(SEEDS)]
        model = jdiff.SplineDiffusion(terms=[term])
        results = varying.fit_all([(case.data, model, case) for case in cases], measured)
        drift, volatility, error = (
            np.mean([own[name] for own in results]) for name in ("drift", "volatility", "error")
        )
        print(f"| `{term.flag}` | {drift:.1%} | {volatility:.1%} | {error:.3f} |", flush=True)
        met &= volatility >= 0.88
    return int(not met)


def speed() -> int:
    units = [unit_of_time()]
    print("| series | rows | time in R | converged |\n|---|---|---|---|")
    rows = []
    pairs = [("jumps", "outliers"), ("factor", "jumps")]
    for kinds in [*((kind,) for kind in TERMS), *pairs]:
        flags = [TERMS[kind].flag for kind in kinds]
        with tempfile.TemporaryDirectory() as folder:
            seconds, summary = run(Path(write_series(rough_series.case(kinds, 0, 5000).data, folder)), *flags)
        limit = 15 if len(kinds) > 1 else 10 if kinds == ("factor",) else 5
        rows.append((f"simulated, `{' '.join(flags)}`", summary, seconds, limit))
        print(rows[-1][0], f"{seconds:.0f} s", summary["converged"], file=sys.stderr, flush=True)
    for name, flags in (("mouse_x.csv", ["--outliers"]), ("ticks_nyse.csv", ["--log", "--rounding"])):
        seconds, summary = run(data_folder() / "series" / name, *flags)
        rows.append((f"`{name} {' '.join(flags)}`", summary, seconds, None))
        print(rows[-1][0], f"{seconds:.0f} s", summary["converged"], file=sys.stderr, flush=True)
    unit = np.mean([*units, unit_of_time()])
    for name, summary, seconds, _ in rows:
        verdict = "yes" if summary["converged"] else "no"
        print(f"| {name} | {summary['observations']:,} | {seconds / unit:.1f} | {verdict} |")
    met = all(
        summary["converged"] and seconds <= (limit or np.inf) * unit for _, summary, seconds, limit in rows
    )
    print(f"\nR was {unit:.1f} s. Targets {'met' if met else 'MISSED'}.")
    return int(not met)


def scale() -> int:
    print("| term | rows | time over the shorter's | peak memory | converged |\n|---|---|---|---|---|")
    met = True
    for kind in ("jumps", "factor"):
        flag, seconds = TERMS[kind].flag, []
        for rows in (5000, 50_000):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(write_series(rough_series.case((kind,), 0, rows).data, folder))
                cost, summary = corpus.measured(path, flag)
            seconds.append(cost.seconds)
            print(
                f"| `{flag}` | {rows:,} | {cost.seconds / seconds[0]:.1f} | {cost.gigabytes:.2f} GB "
                f"| {'yes' if summary['converged'] else 'no'} |",
                flush=True,
            )
            met &= summary["converged"] and cost.seconds <= 10 * seconds[0] and cost.gigabytes < 2
    print(f"\nTargets {'met' if met else 'MISSED'}.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(
        {"accuracy": accuracy, "coverage": coverage, "speed": speed, "scale": scale}[sys.argv[1]](
            *sys.argv[2:]
        )
    )
