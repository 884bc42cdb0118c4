"""A user's own NumPyro model of CIR, with jdiff's `Diffusion` and with Euler's likelihood.

Each run is a fresh process with no cache, so its time includes tracing and compiling.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np

TRUTH = {"rate": 3.0, "mean": 2.0, "sigma": 1.5}
STEP, STEPS, SEEDS = 0.1, 2000, 3


def series(seed):
    """Exact draws, from the noncentral chi-square law."""
    rate, mean, sigma = TRUTH.values()
    scale = sigma**2 * -np.expm1(-rate * STEP) / (4 * rate)
    rng, values = np.random.default_rng(seed), [mean]
    for _ in range(STEPS):
        shift = values[-1] * np.exp(-rate * STEP) / scale
        values.append(scale * rng.noncentral_chisquare(4 * rate * mean / sigma**2, shift))
    return STEP * np.arange(STEPS + 1), np.array(values)


def run(likelihood, seed):
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    from jdiff.distributions import Diffusion

    jax.config.update("jax_enable_x64", True)

    def model(times, values):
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
    began = time.perf_counter()
    mcmc.run(jax.random.key(seed), *data)
    draws = jax.device_get(mcmc.get_samples())
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "mean": float(draws["sigma"].mean()), "sd": float(draws["sigma"].std())}


def in_fresh_process(likelihood, seed):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, "-m", "benchmarks.numpyro_cir", likelihood, str(seed)]
    return json.loads(subprocess.run(command, env=environment, check=True, capture_output=True).stdout)


def main():
    print("| seed | `Diffusion`, s | Euler, s | ratio | sigma by `Diffusion` (true 1.5) | sigma by Euler |")
    print("|---|---|---|---|---|---|")
    for seed in range(SEEDS):
        ours, euler = (in_fresh_process(likelihood, seed) for likelihood in ("jdiff", "euler"))
        sigmas = " | ".join(f"{result['mean']:.3f} ± {result['sd']:.3f}" for result in (ours, euler))
        ratio = ours["seconds"] / euler["seconds"]
        print(f"| {seed} | {ours['seconds']:.1f} | {euler['seconds']:.1f} | {ratio:.1f} | {sigmas} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
