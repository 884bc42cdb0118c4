"""Exact bridges of an equation with closed forms, in the state's own units."""

from functools import partial

import jax

from jdiff.kernels.bridges import draw_bridges
from jdiff.numerics.arrays import Array
from jdiff.sde.brownian import Kind
from jdiff.sde.closed_form import Parameters, each
from jdiff.sde.equation import Equation


@partial(jax.jit, static_argnums=(0, 1))
def bridges(
    equation: Equation,
    kind: Kind,
    key: Array,
    p: Parameters,
    start: Array,
    end: Array,
    length: Array,
    stops: Array,
) -> tuple[Array, Array]:
    """One bridge from each `start` to its `end`, at `stops` `(bridge, stop)`, and which bridges were finished."""
    form = equation.lamperti
    assert form is not None
    first, last = (each(form.transform, p, states) for states in (start, end))
    _, walked, done = draw_bridges(key, form.at(p), kind, first, last, length, stops)
    return each(form.inverse, p, walked.values), done
