"""The examples of van der Meulen, Schauer and van Zanten, their algorithm in plain NumPy, and its exact target."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

Basis = Callable[[np.ndarray, int], np.ndarray]
"""From points and a number of functions to their values, `(point, function)`."""


def main_drift(x: Any) -> jax.Array:
    x = x % 1
    return 12 * (
        0.05 + jnp.where(x < 2 / 3, 2 / 7 - x - 2 / 7 * (1 - 3 * x) * abs(1 - 3 * x) ** 0.5, 2 / 7 * (x - 1))
    )


def second_drift(x: Any) -> jax.Array:
    x = x % 1
    return jnp.where(x < 0.5, 200 * x * (1 - 2 * x) ** 3, -400 / 3 * (1 - x) * (2 * x - 1) ** 3)


DRIFTS = {
    "b1": lambda x: 8 * jnp.sin(4 * jnp.pi * x),
    "b2": second_drift,
    "b3": lambda x: -8 * jnp.sin(jnp.pi * (4 * x - 1)) * (abs(x % 1 - 0.5) <= 0.25),
}


def simulate(
    drift: Callable[[Any], Any], dt: float, count: int, seed: int = 0, sigma: float = 1.0
) -> np.ndarray:
    """By Euler's scheme at a step of at most 0.00005."""
    parts = int(np.ceil(dt / 5e-5))

    def interval(x: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise = sigma * np.sqrt(dt / parts) * jax.random.normal(key, (parts,))
        x = jax.lax.scan(lambda x, dw: (x + drift(x) * dt / parts + dw, None), x, noise)[0]
        return x, x

    with jax.enable_x64(True):
        return np.append(0.0, jax.lax.scan(interval, 0.0, jax.random.split(jax.random.key(seed), count))[1])


def fourier(x: np.ndarray, size: int) -> np.ndarray:
    columns = [
        np.sqrt(2) * (np.cos if n % 2 else np.sin)(2 * np.pi * (n // 2) * x) for n in range(2, size + 1)
    ]
    return np.stack([np.ones_like(x), *columns], axis=-1)


def schauder(x: np.ndarray, size: int) -> np.ndarray:
    hats = [2**j * (x % 1) - k for j in range(size.bit_length() - 1) for k in range(2**j)]
    return np.stack(
        [np.ones_like(x), *(np.maximum(0, np.minimum(2 * u, 2 * (1 - u))) for u in hats)], axis=-1
    )


def prior_of(basis: str) -> tuple[Basis, np.ndarray, np.ndarray]:
    """The functions, the size of each level, and the prior variances at `beta = 1.5`."""
    if basis == "fourier":
        return fourier, 2 * np.arange(1, 61) - 1, np.arange(1, 120) ** -4.0
    return schauder, 2 ** np.arange(8), 2 ** (-3 * np.ceil(np.log2(np.arange(1, 129))))


def statistics(functions: Basis, size: int, path: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    design = functions(path[..., :-1].ravel(), int(size))
    return design.T @ np.diff(path).ravel(), dt * design.T @ design


def gaussian(
    mu: np.ndarray, sigma: np.ndarray, variances: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Lemmas 1 and 3, for as many coefficients as there are variances: log evidence, mean and precision."""
    size = len(variances)
    precision = sigma[:size, :size] + np.diag(1 / variances)
    mean = np.linalg.solve(precision, mu[:size])
    return (mu[:size] @ mean - np.linalg.slogdet(precision)[1] - np.log(variances).sum()) / 2, mean, precision


def exact_posterior(
    path: np.ndarray, dt: float, basis: str, points: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Level probabilities, the mean of log scale2, and the mean drift at `points`, by quadrature over the scale."""
    functions, sizes, variances = prior_of(basis)
    mu, sigma = statistics(functions, sizes[-1], path, dt)
    logs, design = np.linspace(-3, 9, 49), functions(points, int(sizes[-1]))
    parts = [[gaussian(mu, sigma, np.exp(s) * variances[:m])[:2] for m in sizes] for s in logs]
    weights = np.array([[evidence for evidence, _ in row] for row in parts])
    weights += sizes * np.log(0.95) - 2.5 * (logs + np.exp(-logs))[:, None]
    weights = np.exp(weights - logsumexp(weights))
    curves = np.array([[design[:, : len(mean)] @ mean for _, mean in row] for row in parts])
    return weights.sum(0), weights.sum(1) @ logs, np.tensordot(weights, curves, 2)


def paper_chain(
    values: np.ndarray, dt: float, imputed: int, iterations: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 2, or 1 if nothing is imputed, on the Fourier basis. Returns levels and padded coefficients."""
    rng, (functions, sizes, variances) = np.random.default_rng(seed), prior_of("fourier")
    share, h = np.linspace(0, 1, imputed + 2), dt / (imputed + 1)
    line = values[:-1, None] + np.diff(values)[:, None] * share

    def bridges() -> np.ndarray:
        walk = np.cumsum(np.pad(rng.normal(0, h**0.5, (len(line), imputed + 1)), ((0, 0), (1, 0))), axis=1)
        return line + walk - walk[:, -1:] * share

    def girsanov(path: np.ndarray) -> np.ndarray:
        drift = functions(path[:, :-1], len(theta)) @ theta
        return np.sum(drift * np.diff(path) - drift**2 * h / 2, axis=1)

    path, level, theta = bridges(), 5, np.zeros(sizes[5])
    whole = None if imputed else statistics(functions, sizes[-1], path, h)
    levels, thetas = np.zeros(iterations, int), np.zeros((iterations, sizes[-1]))
    for i in range(iterations):
        scale2 = (2.5 + np.sum(theta**2 / variances[: len(theta)]) / 2) / rng.gamma(2.5 + len(theta) / 2)
        other = level + rng.choice([-1, 0, 0, 1])
        if 0 <= other < len(sizes):
            mu, sigma = whole or statistics(functions, sizes[max(level, other)], path, h)
            old, new = (gaussian(mu, sigma, scale2 * variances[: sizes[j]]) for j in (level, other))
            if np.log(rng.uniform()) < new[0] - old[0] + (sizes[other] - sizes[level]) * np.log(0.95):
                noise = rng.standard_normal(sizes[other])
                level, theta = other, new[1] + np.linalg.solve(np.linalg.cholesky(new[2]).T, noise)
        if imputed:
            proposal = bridges()
            accept = np.log(rng.uniform(size=len(path))) < girsanov(proposal) - girsanov(path)
            path[accept] = proposal[accept]
        levels[i], thetas[i, : len(theta)] = level + 1, theta
    return levels, thetas
