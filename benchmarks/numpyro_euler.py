"""What a NumPyro user would write: NUTS on an Euler likelihood with 14-function penalised splines.

`python -m benchmarks.numpyro_euler FILE` samples two chains in parallel until both curves have ESS 400.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.interpolate import BSpline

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
