"""HMC and NUTS alone, on a law that is far from the normal one which their integrator turns exactly."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jdiff.kernels import hmc
from jdiff.kernels.protocol import Phase
from tests.oracles import assert_moved, assert_same_means

CHAINS, SHAPE = 4000, 1.5


def log_gamma(position):
    return jnp.sum(SHAPE * position - jnp.exp(position))


def statistics(x):
    return np.column_stack([x.mean(1), (x**2).mean(1), np.exp(x).mean(1), (x < -2).mean(1)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "size"),
    [
        pytest.param(hmc.step, 3, id="hmc"),
        pytest.param(partial(hmc.nuts_step, doublings=5), 3, id="nuts"),
        pytest.param(partial(hmc.nuts_step, doublings=5), hmc.FEW_DIMENSIONS + 1, id="nuts, stopping early"),
    ],
)
def test_exact_draws_stay_exact(x64, optimised, step, size):
    def chain(key, position):
        value, gradient = jax.value_and_grad(log_gamma)(position)
        first = hmc.init(position, value, hmc.DEFAULT_SETTINGS, gradient, 0.5)

        def move(number, state):
            return step(jax.random.fold_in(key, number), log_gamma, state, Phase(number, 0))[0]

        return lax.fori_loop(0, 20, move, first).position

    start, other = np.log(np.random.default_rng(0).gamma(SHAPE, size=(2, CHAINS, size)))
    end = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS), start))
    assert_moved(start, end, 0.1)
    assert_same_means(statistics(end), statistics(other))
