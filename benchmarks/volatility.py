"""`TimeVaryingVolatility` against NumPyro's NUTS, and at scale: `python -m benchmarks.volatility [speed|scale]`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jdiff
from benchmarks import page, timing
from benchmarks.numpyro_euler import timed_draws
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from jdiff.numerics.convergence import ess_and_rhat

JUMPS = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
HEIGHTS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])


def example(name: str, count: int = 4000) -> tuple[jdiff.Observations, np.ndarray]:
    """The paper's "blocks" or "cir" series on [0, 1], and its volatility at the start of each step."""
    h, x, rows = 1 / (20 * count), float(name == "cir"), []
    blocks = 10 + 3.655606 * (np.arange(20 * count + 1)[:, None] * h > JUMPS) @ HEIGHTS
    for level, noise in zip(blocks, np.random.default_rng(0).normal(0, h**0.5, len(blocks)), strict=True):
        drift, sigma = (6 - 3 * x, 2 * abs(x) ** 0.5) if name == "cir" else (20 - 10 * x, level)
        rows.append((x, sigma))
        x += drift * h + sigma * noise
    values, sigmas = np.array(rows[::20]).T
    return jdiff.Observations(values, dt=1 / count), sigmas[:-1]


def collapsed_model(counts: np.ndarray, squares: np.ndarray) -> None:
    """With `zeta` integrated out, which suits NUTS far better than the paper's form."""
    alpha = numpyro.sample("alpha", dist.InverseGamma(0.3, 0.3))
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), counts.shape))
    steps = jnp.diff(x)
    prior = alpha * steps - 2 * alpha * jax.nn.softplus(steps) - jax.scipy.special.betaln(alpha, alpha)
    numpyro.factor("all", prior.sum() - jnp.sum(counts * x + squares * jnp.exp(-x)) / 2)


def paper_model(counts: np.ndarray, squares: np.ndarray) -> None:
    """As the paper writes it, on the logarithms of `theta` and `zeta`."""
    alpha = numpyro.sample("alpha", dist.InverseGamma(0.3, 0.3))
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), counts.shape))
    log_zeta = numpyro.sample("log_zeta", dist.ImproperUniform(dist.constraints.real, (), (len(counts) - 1,)))
    sums = jnp.stack([x[:-1], x[1:]]) + log_zeta
    prior = alpha * (jnp.log(alpha) - sums - jnp.exp(-sums)) - jax.scipy.special.gammaln(alpha)
    numpyro.factor("all", prior.sum() - jnp.sum(counts * x + squares * jnp.exp(-x)) / 2)


def lowest_ess(x: np.ndarray, log_alpha: np.ndarray) -> float:
    return ess_and_rhat(np.concatenate([x, log_alpha[..., None]], axis=-1))[0].min()


def numpyro_rate(form: Callable[..., None], counts: np.ndarray, squares: np.ndarray) -> float:
    """Without warm-up or compilation."""
    mcmc = MCMC(NUTS(form), num_warmup=700, num_samples=1, progress_bar=False)
    seconds, draws = timed_draws(mcmc, 3000, lambda position: position, counts, squares)
    return lowest_ess(draws["x"][None], draws["alpha"][None]) / seconds


def speed(name: str, bins: int) -> Row:
    data, model, row = example(name)[0], jdiff.TimeVaryingVolatility(bins), {}
    for method, draws in (("collapsed", 10_000), ("gibbs", 1000)):
        seconds, found = timing.one_chain(model, data, method, draws)
        row[method] = lowest_ess(found["x"][..., :bins], found["log_alpha"]) / seconds
    with jax.enable_x64(True):
        for peer, form in (("paper", paper_model), ("peer", collapsed_model)):
            row[peer] = numpyro_rate(form, *model._bin(data)[:2])
            row[f"over_{peer}"] = row["collapsed"] / row[peer]
    return row


def speed_table(rows: pd.DataFrame) -> Table:
    columns = {
        "example": "{name}",
        "bins": "{bins}",
        "collapsed": "{collapsed:.0f}",
        "gibbs": "{gibbs:.0f}",
        "NumPyro, paper's form": "{paper:.1f}",
        "ratio to it": "{over_paper:.1f}",
        "NumPyro, collapsed": "{peer:.1f}",
        "ratio to that": "{over_peer:.1f}",
    }
    return Table(markdown(rows, columns))


_LARGE = """
import sys, numpy as np, jdiff
size = int(sys.argv[1]) + 1
data = jdiff.Observations(np.cumsum(np.random.default_rng(0).normal(size=size) * np.linspace(1, 2, size)))
assert jdiff.fit(data, jdiff.TimeVaryingVolatility()).diagnostics.converged
"""


def scale(increments: int) -> Row:
    return timing.run_python("-c", _LARGE, str(increments))._asdict()


def scale_table(rows: pd.DataFrame) -> Table:
    return Table(
        markdown(
            rows,
            {"increments": "{increments:,}", "time": "{seconds:.0f} s", "peak memory": "{gigabytes:.1f} GB"},
        )
    )


BENCHMARKS = [
    Benchmark("volatility speed", grid(name=("blocks", "cir"), bins=(160, 320)), speed, speed_table),
    Benchmark("volatility scale", grid(increments=[10**7]), scale, scale_table),
]


if __name__ == "__main__":
    page.main("volatility")
