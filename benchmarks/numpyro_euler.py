"""What a NumPyro user would write: NUTS on an Euler likelihood with 14-function penalised splines.

`python -m benchmarks.numpyro_euler FILE` samples two chains in parallel until both curves have ESS 400.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.interpolate import BSpline

from benchmarks import timing
from jdiff.numerics.convergence import ess_and_rhat

SIZE = 14


def design(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    knots = values.min() + np.ptp(values) * np.arange(-3, SIZE + 1) / (SIZE - 3)
    return BSpline.design_matrix(points, knots, 3, extrapolate=True).toarray()


def penalised(name: str) -> jax.Array:
    """A second-order random walk, non-centred, with its scale learned."""
    line = numpyro.sample(f"{name}_line", dist.Normal(0, 2).expand([2]))
    scale = numpyro.sample(f"{name}_scale", dist.HalfNormal(0.5))
    steps = numpyro.sample(f"{name}_steps", dist.Normal().expand([SIZE - 2]))
    ramp = jnp.linspace(-1, 1, SIZE)
    bends = jnp.cumsum(jnp.cumsum(jnp.pad(steps, (2, 0))))
    bends = bends - bends.mean() - ramp * (ramp @ bends) / (ramp @ ramp)
    return numpyro.deterministic(name, line[0] + line[1] * ramp + scale * bends)


def model(basis: jax.Array, increments: jax.Array, dt: jax.Array) -> None:
    drift, volatility = basis @ penalised("drift"), jnp.exp(basis @ penalised("volatility"))
    numpyro.sample("steps", dist.Normal(drift * dt, volatility * jnp.sqrt(dt)), obs=increments)


def timed_draws(mcmc: MCMC, count: int, keep: Callable[[Any], Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds for `count` draws of NUTS after warm-up and compilation, and what `keep` makes of each position."""
    mcmc.warmup(jax.random.key(0), *arguments)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = mcmc.sampler.sample(state, arguments, {})
        return state, keep(state.z)

    run = jax.jit(lambda state: jax.lax.scan(step, state, length=count)[1]).lower(mcmc.last_state).compile()
    return timing.timed(lambda: jax.device_get(run(mcmc.last_state)))


def with_imputation(times: np.ndarray, values: np.ndarray, points: int = 4) -> tuple[float, float]:
    """The seconds and the lowest ESS of 100 draws when Euler steps run through imputed points, as scaled bridges."""
    table, h = np.linspace(values.min() - 1, values.max() + 1, 513), times[1] / (points + 1)
    basis, share = (
        design(values, table.clip(values.min(), values.max())),
        np.arange(points + 2) / (points + 1),
    )
    bridge = np.linalg.cholesky(
        times[1] * (np.minimum.outer(share, share) - np.outer(share, share))[1:-1, 1:-1]
    )

    def curve(levels: jax.Array, v: jax.Array) -> jax.Array:
        place = jnp.clip((v - table[0]) / (table[1] - table[0]), 0, 511.999)
        return levels[place.astype(int)] + place % 1 * jnp.diff(levels)[place.astype(int)]

    def imputed() -> None:
        drift, log_sigma = basis @ penalised("drift"), basis @ penalised("volatility")
        scores = numpyro.sample("scores", dist.Normal().expand([len(values) - 1, points]).mask(False))
        scale = curve(log_sigma, (values[1:] + values[:-1])[:, None] / 2)
        v = (
            values[:-1, None]
            + share * np.diff(values)[:, None]
            + jnp.pad(jnp.exp(scale) * scores @ bridge.T, ((0, 0), (1, 1)))
        )
        steps = dist.Normal(curve(drift, v[:, :-1]) * h, jnp.exp(curve(log_sigma, v[:, :-1])) * h**0.5)
        numpyro.factor("steps", steps.log_prob(jnp.diff(v)).sum() + points * scale.sum())

    with jax.enable_x64(True):
        kernel = NUTS(imputed, max_tree_depth=8, init_strategy=numpyro.infer.init_to_uniform(radius=0.1))
        mcmc = MCMC(kernel, num_warmup=200, num_samples=1, progress_bar=False)

        def curves(position: dict[str, jax.Array]) -> jax.Array:
            found = kernel.postprocess_fn((), {})(position)
            return jnp.stack([found["drift"], found["volatility"]])

        seconds, coefficients = timed_draws(mcmc, 100, curves)
    draws = coefficients @ design(values, np.linspace(values.min(), values.max(), 41)).T
    return seconds, ess_and_rhat(draws.reshape(1, 100, -1))[0].min()


def main(path: str) -> None:
    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    times, values = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    grid = design(values, np.linspace(values.min(), values.max(), 41))
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, num_chains=2, progress_bar=False)
    key, batches, ess = jax.random.key(0), [], 0.0
    while ess < 400:
        mcmc.run(key, design(values, values[:-1]), np.diff(values), np.diff(times))
        draws = mcmc.get_samples(group_by_chain=True)
        batches.append(np.concatenate([draws[name] @ grid.T for name in ("drift", "volatility")], axis=-1))
        ess = effective_sample_size(np.concatenate(batches, axis=1)).min()
        mcmc.post_warmup_state, key = mcmc.last_state, mcmc.last_state.rng_key
    print(f"ESS {ess:.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
