"""A user's own NumPyro model of CIR, with jdiff's `Diffusion` and with Euler's likelihood.

Run it by `python -m benchmarks.numpyro_cir`. Each fit is a fresh process with no cache, so its time includes tracing
and compiling.
"""

import numpy as np
import pandas as pd

from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown

TRUTH = {"rate": 3.0, "mean": 2.0, "sigma": 1.5}
STEP, STEPS, SEEDS = 0.1, 2000, 3


def series(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Exact draws, from the noncentral chi-square law."""
    rate, mean, sigma = TRUTH.values()
    scale = sigma**2 * -np.expm1(-rate * STEP) / (4 * rate)
    rng, values = np.random.default_rng(seed), [mean]
    for _ in range(STEPS):
        shift = values[-1] * np.exp(-rate * STEP) / scale
        values.append(scale * rng.noncentral_chisquare(4 * rate * mean / sigma**2, shift))
    return STEP * np.arange(STEPS + 1), np.array(values)


def run(likelihood: str, seed: int) -> Row:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    from jdiff.distributions import Diffusion

    jax.config.update("jax_enable_x64", True)

    def model(times: np.ndarray, values: np.ndarray) -> None:
        rate, mean, sigma = (numpyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in TRUTH)
        if likelihood == "euler":
            start, dt = values[:-1], np.diff(times)
            law = dist.Normal(start + rate * (mean - start) * dt, sigma * jnp.sqrt(start * dt)).to_event(1)
        else:
            law = Diffusion(
                lambda v: rate * (mean - v),
                lambda v: sigma * jnp.sqrt(v),
                times,
                values[0],
                support=(0, np.inf),
            )
        numpyro.sample("values", law, obs=values[1:])

    data = series(seed)
    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=150, progress_bar=False)

    def sample() -> np.ndarray:
        mcmc.run(jax.random.key(seed), *data)
        return jax.device_get(mcmc.get_samples())["sigma"]

    seconds, sigma = timing.timed(sample)
    return {
        f"{likelihood}_seconds": seconds,
        f"{likelihood}_mean": sigma.mean(),
        f"{likelihood}_sd": sigma.std(),
    }


def measure(seed: int) -> Row:
    ours, euler = (timing.in_fresh_process(run, likelihood, seed)[1] for likelihood in ("jdiff", "euler"))
    return ours | euler | {"ratio": ours["jdiff_seconds"] / euler["euler_seconds"]}


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "seed": "{seed}",
        "`Diffusion`, s": "{jdiff_seconds:.1f}",
        "Euler, s": "{euler_seconds:.1f}",
        "ratio": "{ratio:.1f}",
        "sigma by `Diffusion` (true 1.5)": "{jdiff_mean:.3f} ± {jdiff_sd:.3f}",
        "sigma by Euler": "{euler_mean:.3f} ± {euler_sd:.3f}",
    }
    return Table(markdown(rows, columns))


BENCHMARKS = [Benchmark("numpyro_cir", grid(seed=range(SEEDS)), measure, table)]


if __name__ == "__main__":
    page.main("numpyro_cir")
