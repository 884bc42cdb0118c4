"""The default sampler. The stick's whole path and the labels are summed out by a forward filter.

That lets `a`, `b` and `c` take long steps, and lets atoms change places, arrive and leave while the path
rearranges itself around them. The posterior has a mode for each cluster that the first atom may explain, so each
chain uses parallel tempering: it swaps states with replicas that see ever fewer of the observations.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.stick_breaking import mixture, transition
from jdiff.models.stick_breaking.mixture import Atoms, MixtureProblem
from jdiff.numerics.arrays import Array
from jdiff.numerics.streams import golden_sequence

_SHARE = 0.72
"""Each replica sees this share of what the one before it sees. A larger share has more swaps accepted, and needs
more replicas."""
_PROPOSAL_ROOT = np.array([[0.6, 0.0, 0.0, 0.4], [0.0, 0.6, 0.0, 0.4], [0.0, 0.0, 0.8, 1.0]])
"""A root of the covariance of a step in the logarithms of `a`, `b` and `c`. Its last column is shared, since they
tend to rise together."""


class StickDynamics(NamedTuple):
    stick: transition.Stick
    decays: Array
    """`(time, mode)`, for the step after each time."""


class Replica(NamedTuple):
    log_abc: Array
    atoms: Atoms
    dynamics: StickDynamics


State = tuple[Replica, Tuning]
"""Every replica, along a leading axis, and the tuning of the step in `a`, `b` and `c`."""
Filtering = tuple[Array, Array]
"""What `forward` returns."""
_Current = tuple[Replica, Filtering]


def emissions(problem: MixtureProblem, nodes: Array, atoms: Atoms, seen: Array) -> tuple[Array, Array]:
    """The density of each time's observations at each node, and the log of the factor taken out of them."""
    listed, rest = mixture.weights(nodes, len(atoms.mean))
    single = atoms.densities(problem.values) @ listed.T + problem.unknown[:, None] * rest + 1e-200
    single = jnp.where(seen[:, None], single, 1.0)
    if len(problem.values) == len(problem.steps) + 1:
        return single, jnp.zeros(())
    logs = jax.ops.segment_sum(jnp.log(single), problem.time_index, len(problem.steps) + 1)
    return jnp.exp(logs - logs.max(1, keepdims=True)) + 1e-200, logs.max(1).sum()


def forward(problem: MixtureProblem, dynamics: StickDynamics, atoms: Atoms, seen: Array) -> Filtering:
    """The log-likelihood of the `seen` observations, and each time's filtered probabilities over `stick.roots`."""
    stick = dynamics.stick
    densities, log_factor = emissions(problem, stick.nodes, atoms, seen)
    inward = stick.modes.T

    def absorb(predicted: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        filtered = predicted.clip(0.0) * inputs[0]
        spectrum = inward @ filtered
        # The first mode is the stationary law, so its coefficient is the total probability.
        return stick.modes @ (spectrum * inputs[1] / abs(spectrum[0])), filtered

    filtered = lax.scan(absorb, stick.roots, (densities, dynamics.decays))[1]
    return jnp.log(filtered @ stick.roots).sum() + log_factor, filtered


def backward(key: Array, dynamics: StickDynamics, filtered: Array) -> Array:
    """A draw of the stick at every time."""
    stick = dynamics.stick
    uniforms = jax.random.uniform(key, (len(filtered),))

    def back(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        known, decay, uniform = inputs
        node = mixture.pick(known * (stick.modes @ (decay * stick.modes[later])).clip(0.0), uniform)
        return node, node

    # After the last time the chain forgets everything, so any node will do to start from.
    after_last: Array = jnp.asarray(0)
    return stick.nodes[lax.scan(back, after_last, (filtered, dynamics.decays, uniforms), reverse=True)[1]]


def reorder(uniforms: Array, atoms: Atoms, fresh: Atoms) -> Atoms:
    """Move one atom to another place, or swap two. A `fresh` one from the prior waits behind the last.

    So atoms also arrive, leave or are replaced. Both places have one law, which makes the proposal symmetric.
    """
    count = len(atoms.mean)
    # A quarter of the picks are the fresh atom. The rest are log-uniform, since the first places weigh most.
    source, target = jnp.where(
        uniforms[:2] < 0.25, count, jnp.floor(count ** ((uniforms[:2] - 0.25) / 0.75)) - 1
    )
    target = jnp.where(source == target, source + 1, target)
    place = np.arange(count)
    shifted = (
        place + ((source <= place) & (place < target)) - ((target < place) & (place <= source)).astype(int)
    )
    swapped = jnp.where(place == source, target, place)
    is_swap = (uniforms[2] < 0.3) | (abs(source - target) == 1)
    order = jnp.where(place == target, source, jnp.where(is_swap, swapped, shifted)).astype(int)
    return jax.tree.map(lambda old, new: jnp.append(old, new)[order], atoms, fresh)


def replicas_for(observations: int) -> int:
    """Enough for the last to see about 25 observations, for which the modes are not far apart."""
    return int(np.clip(1 + round(np.log(25 / observations) / np.log(_SHARE)), 2, 10))


@dataclass(frozen=True)
class Blocked:
    transition: str
    nodes: int
    replicas: int

    def dynamics(self, problem: MixtureProblem, log_abc: Array) -> StickDynamics:
        a, b, c = jnp.exp(log_abc)
        stick = transition.discretise(a, b, self.nodes)
        decays = problem.shares @ transition.decay(self.transition, stick, a + b, c * problem.ladder)
        # After the last time, the chain forgets everything.
        return StickDynamics(stick, jnp.concatenate([decays, jnp.eye(1, self.nodes)]))

    def log_likelihood(self, problem: MixtureProblem, log_abc: Array, atoms: Atoms) -> Array:
        return forward(problem, self.dynamics(problem, log_abc), atoms, _seen(problem, 0))[0]

    def log_prior(self, problem: MixtureProblem, log_abc: Array) -> Array:
        allowed = self.transition != "wright-fisher" or jnp.exp(log_abc[:2]).sum() > 1
        return jnp.where(allowed, mixture.log_hyperprior(problem, log_abc), -jnp.inf)

    def init(self, key: Array, problem: MixtureProblem, start: tuple[Array, Atoms]) -> State:
        """`start` has the parameters and the atoms of each replica."""
        replicas = Replica(*start, lax.map(partial(self.dynamics, problem), start[0]))
        return replicas, adaptation.start_tuning(1, jnp.asarray(0.3), 0.7, 2.0)

    def sweep(
        self,
        key: Array,
        problem: MixtureProblem,
        seen: Array,
        replica: Replica,
        filtering: Filtering,
        size: Array,
    ) -> tuple[Replica, Draw]:
        """Update one replica, given what `forward` says of it."""
        keys = jax.random.split(key, 6)
        count = len(replica.atoms.mean)

        def decide(current: _Current, moved: Replica, uniform: Array) -> tuple[_Current, Array]:
            new = forward(problem, moved.dynamics, moved.atoms, seen)
            log_ratio = (
                new[0] + self.log_prior(problem, moved.log_abc) - self.log_prior(problem, current[0].log_abc)
            )
            chance = acceptance_chance(log_ratio - current[1][0])
            return jax.tree.map(partial(jnp.where, uniform < chance), (moved, new), current), chance

        def try_parameters(current: _Current, noise: Array) -> tuple[_Current, Array]:
            log_abc = current[0].log_abc + size * _PROPOSAL_ROOT @ noise[1:]
            moved = Replica(log_abc, current[0].atoms, self.dynamics(problem, log_abc))
            return decide(current, moved, jax.scipy.special.ndtr(noise[0]))

        def try_order(current: _Current, inputs: tuple[Array, Atoms]) -> tuple[_Current, Array]:
            moved = current[0]._replace(atoms=reorder(inputs[0], current[0].atoms, inputs[1]))
            return decide(current, moved, inputs[0][3])

        fresh = mixture.draw_atoms(keys[0], problem.base, jnp.zeros(0), jnp.zeros(0, int), 4)
        current, walked = lax.scan(try_parameters, (replica, filtering), jax.random.normal(keys[1], (2, 5)))
        (replica, filtering), reordered = lax.scan(
            try_order, current, (jax.random.uniform(keys[2], (4, 4)), fresh)
        )

        sticks = backward(keys[3], replica.dynamics, filtering[1])
        listed, rest = mixture.weights(sticks[problem.time_index], count)
        masses = jnp.column_stack([listed * replica.atoms.densities(problem.values), rest * problem.unknown])
        labels = mixture.pick(masses, jax.random.uniform(keys[4], problem.values.shape))
        atoms = mixture.draw_atoms(
            keys[5], problem.base, problem.values, jnp.where(seen, labels, count), count
        )

        beyond = seen & (labels == count)
        stats = {
            "lp": filtering[0],
            "acceptance_rate": walked.mean(),
            "reordering_rate": reordered.mean(),
            "overflow": -jnp.mean(
                beyond * jnp.expm1(-sticks[problem.time_index] * (beyond.sum() - 1) / 2), where=seen
            ),
        }
        values = {"log_abc": replica.log_abc, "stick": sticks, **atoms._asdict()}
        return replica._replace(atoms=atoms), Draw(values, stats)

    def step(self, key: Array, problem: MixtureProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        replicas, tuning = state
        size = adaptation.step_size(tuning, phase)
        last = self.replicas - 1

        def visit(level: Array, replicas: Replica) -> tuple[Replica, Draw]:
            """Propose a swap with the next replica, then update this one."""
            swap_key, sweep_key = jax.random.split(jax.random.fold_in(key, level))
            pair = jnp.stack([level, jnp.minimum(level + 1, last)])

            def filter_pair(roles: Array) -> tuple[Array, Array]:
                replica = _take(replicas, roles[0])
                return forward(problem, replica.dynamics, replica.atoms, _seen(problem, roles[1]))

            values, filtered = lax.map(filter_pair, pair[np.array([[0, 0], [1, 0], [0, 1], [1, 1]])])
            chance = acceptance_chance(values @ np.array([-1.0, 1.0, 1.0, -1.0]))
            swapped = (jax.random.uniform(swap_key) < chance).astype(int)
            own = _take(replicas, pair[swapped])
            other = _take(replicas, pair[1 - swapped])
            filtering = values[swapped], filtered[swapped]
            own, draw = self.sweep(sweep_key, problem, _seen(problem, level), own, filtering, size)
            replicas = jax.tree.map(
                lambda all_, a, b: all_.at[pair[1]].set(b).at[level].set(a), replicas, own, other
            )
            return replicas, draw._replace(stats=draw.stats | {"trading_rate": chance})

        def turn(i: Array, carry: tuple[Replica, Draw]) -> tuple[Replica, Draw]:
            # Warm-up visits every replica. Afterwards one of the others takes its turn before the first.
            return visit(
                jnp.where(phase.warming | (i == last), last - i, last - phase.iteration % last), carry[0]
            )

        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(visit, 0, replicas)[1])
        replicas, draw = lax.fori_loop(
            jnp.where(phase.warming, 0, last - 1), last + 1, turn, (replicas, blank)
        )
        return (replicas, adaptation.tune(tuning, size[None], draw.stats["acceptance_rate"], phase)), draw


def _take(replicas: Replica, index: Array) -> Replica:
    return jax.tree.map(lambda leaf: leaf[index], replicas)


def _seen(problem: MixtureProblem, level: Array | int) -> Array:
    """Nested subsets of the observations, each spread evenly over time."""
    index = np.arange(len(problem.values))
    return (golden_sequence(index) < _SHARE ** jnp.asarray(level)) & (index < problem.value_count)
