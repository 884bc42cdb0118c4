"""`TimeVaryingVolatility` against NumPyro's NUTS, and at scale: `python -m benchmarks.volatility`."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jdiff
from benchmarks.timing import one_chain, run_python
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
    mcmc = MCMC(kernel := NUTS(form), num_warmup=700, num_samples=1, progress_bar=False)
    mcmc.warmup(jax.random.key(0), counts, squares)

    def step(state, _):
        state = kernel.sample(state, (counts, squares), {})
        return state, state.z

    run = jax.jit(lambda state: jax.lax.scan(step, state, length=3000)[1]).lower(mcmc.last_state).compile()
    began = time.perf_counter()
    draws = jax.device_get(run(mcmc.last_state))
    return lowest_ess(draws["x"][None], draws["alpha"][None]) / (time.perf_counter() - began)


LARGE = """
import numpy as np, jdiff
data = jdiff.Observations(np.cumsum(np.random.default_rng(0).normal(size=10**7 + 1) * np.linspace(1, 2, 10**7 + 1)))
assert jdiff.fit(data, jdiff.TimeVaryingVolatility()).diagnostics.converged
"""


def main() -> None:
    seconds, gigabytes = run_python("-c", LARGE)
    print(f"Ten million increments: {seconds:.0f} s, {gigabytes:.1f} GB\n")
    print(
        "| example | bins | collapsed | gibbs | NumPyro, paper's form | ratio | NumPyro, collapsed | ratio |"
    )
    print("|---" * 8 + "|")
    for name, bins in (("blocks", 160), ("blocks", 320), ("cir", 160), ("cir", 320)):
        data, model, rates = example(name)[0], jdiff.TimeVaryingVolatility(bins), []
        for method, draws in (("collapsed", 10_000), ("gibbs", 1000)):
            seconds, found = one_chain(model, data, method, draws)
            rates.append(lowest_ess(found["x"][..., :bins], found["log_alpha"]) / seconds)
        with jax.enable_x64(True):
            peers = [numpyro_rate(form, *model._bin(data)[:2]) for form in (paper_model, collapsed_model)]
        columns = " | ".join(f"{peer:.1f} | {rates[0] / peer:.1f}" for peer in peers)
        print(f"| {name} | {bins} | {rates[0]:.0f} | {rates[1]:.0f} | {columns} |", flush=True)


if __name__ == "__main__":
    main()
