"""Geweke's test: alternating a sampler with fresh data must leave the joint law of both as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Normal

import jdiff
from jdiff import catalog
from jdiff.kernels.protocol import Phase
from jdiff.models.augmented import pieces
from jdiff.models.augmented.skeleton import SkeletonKernel
from jdiff.models.augmented.weighted import WeightedPaths
from jdiff.models.spline.mala import Mala
from jdiff.posterior.approximation import WhitenedProblem
from jdiff.posterior.whitening import Affine
from jdiff.sde import exact
from jdiff.sde.closed_form import each
from jdiff.sde.pieces import cut
from tests.oracles import assert_moved, assert_same_means

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
REPLICATES, ROUNDS = 800, 5
STEPS = np.array([1.0, 0.5, 1.5])
MODELS = {
    "bounded": catalog.sine({"phase": Normal(3.0, 0.5), "sigma": LogNormal(-0.2, 0.2)}),
    "maximum": catalog.logistic_growth(
        {"rate": LogNormal(-0.3, 0.25), "capacity": LogNormal(0.0, 0.3), "sigma": LogNormal(-0.7, 0.2)}
    ),
    "layered": catalog.ornstein_uhlenbeck(
        {"rate": LogNormal(-0.5, 0.25), "mean": Normal(1.0, 0.3), "sigma": LogNormal(0.0, 0.2)}
    ),
}


def one_by_one(function):
    """Under `vmap`, every rejection loop would wait for the unluckiest replicate."""
    return jax.jit(lambda *arrays: jax.lax.map(lambda row: function(*row), arrays))


def with_step(state, size):
    """The state with every tuned step size set."""

    def fixed(tuning):
        return tuning._replace(averaging=tuning.averaging | {"log_step_size_avg": jnp.log(size)})

    is_tuning = lambda node: hasattr(node, "averaging")  # noqa: E731
    return jax.tree.map(lambda node: fixed(node) if is_tuning(node) else node, state, is_leaf=is_tuning)


@pytest.mark.parametrize(
    ("kind", "make", "counts"),
    [
        ("bounded", lambda d: SkeletonKernel(d, "bounded", False, False, True), 1),
        ("maximum", lambda d: SkeletonKernel(d, "maximum", False, True, False), 1),
        ("maximum", lambda d: SkeletonKernel(d, "maximum", True, True, True), [1, 1, 3]),
        ("layered", lambda d: SkeletonKernel(d, "layered", False, True, True), 1),
        ("bounded", lambda d: Mala(d, False, 2, (1, 2)), 1),
        ("layered", lambda d: WeightedPaths(d), [2, 1, 3]),
        ("maximum", lambda d: WeightedPaths(d, 30), 1),
    ],
    ids=[
        "noncentered",
        "centered",
        "interweaved cut",
        "interweaved EA3",
        "mala, full buffer",
        "exact",
        "imputation",
    ],
)
def test_geweke(kind, make, counts):
    model = MODELS[kind]
    layout = jdiff.Observations([1.0, 0.6, 1.5, 1.0], np.cumsum([0, *STEPS]))
    target = model._target(layout, "marginal", model.chosen(layout))
    laws, form, kernel = target.priors.laws, model.lamperti, make(target.density)
    centre, scale = (np.array([getattr(laws[n], part) for n in sorted(laws)]) for part in ("loc", "scale"))
    arrays = target.arrays(target.transition, np.zeros(len(laws)))
    arrays = arrays._replace(priors=target.priors._replace(centre=centre, scale=scale))
    # In these coordinates the prior is a standard normal.
    base = WhitenedProblem(arrays, Affine(np.zeros(len(laws)), np.eye(len(laws))))
    if isinstance(kernel, WeightedPaths):
        # The force may be anything, and Euler's is cheap to batch.
        base = base._replace(
            arrays=arrays._replace(likelihood=target.arrays(target.transition, None).likelihood)
        )

    @one_by_one
    def observe(key, position):
        p = arrays.priors.constrain(position)[0]
        x = exact.paths(
            key, form.at(p), kind, form.steepness(p), each(form.transform, p, [1.0]), jnp.array(STEPS)
        )
        return jnp.append(1.0, each(form.inverse, p, x[0]))

    @one_by_one
    def update(key, position, values):
        problem = jax.device_put(pieces.PathProblem(base, values, cut(layout, counts, 5.0)))
        # Steps of size zero bring the latent path to its law under the new data.
        settling = 1 if isinstance(kernel, WeightedPaths) else 4 * (counts != 1)
        sizes = jnp.array([1e-12] * settling + [1.0 if isinstance(kernel, Mala) else 0.6] * 4)

        def step(state, inputs):
            state = with_step(state, inputs[1])
            return kernel.step(inputs[0], problem, state, Phase(1, 1))[0], None

        first = jax.tree.map(
            lambda a: jnp.asarray(a, jnp.asarray(a).dtype), kernel.init(key, problem, position)
        )
        return jax.lax.scan(step, first, (jax.random.split(key, len(sizes)), sizes))[0][0]

    # A wrong MALA ratio shifts only the variance, and not by much.
    replicates = REPLICATES * (8 if isinstance(kernel, Mala) else 1)

    def keys(number):
        return jax.random.split(jax.random.key(number), replicates)

    def statistics(position, values):
        size = np.log(np.sum(np.diff(values) ** 2, axis=1, keepdims=True))
        return np.hstack(
            [position, position**2, position * (size - size.mean()), position * (values[:, -1:] - 1)]
        )

    start, direct = np.random.default_rng(0).standard_normal((2, replicates, len(laws)))
    position = start
    for number in range(ROUNDS):
        values = observe(keys(2 * number), position)
        position = update(keys(2 * number + 1), position, values)
    assert_moved(start, np.asarray(position))
    assert_same_means(statistics(position, values), statistics(direct, observe(keys(99), direct)))
