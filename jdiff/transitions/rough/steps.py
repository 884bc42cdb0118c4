"""From an equation and the parameters of the rough terms to the filter's rows, and so to the likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.stats import cauchy

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics.arrays import Array
from jdiff.numerics.normal import between
from jdiff.transitions.rough import factor, filtering, jumps, moments
from jdiff.transitions.rough.filtering import Fineness, History, Moves, Row
from jdiff.transitions.rough.moments import Local, LongRun, Picture, ScalableDynamics
from jdiff.transitions.rough.readings import Readings
from jdiff.transitions.varying import Batch, Batches

_VAGUE = 1e4
"""The variance of a trajectory's first state, over that of all that blurs its reading."""
_SPREAD = 1.645
"""A series' spread, in its standard deviations."""
_MOST_SHAPE = 10.0
"""Of a log shape that is interpolated between values of the factor."""
_CORNERS = np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])


class _Seen(NamedTuple):
    """The readings in `x`, under one equation."""

    value: Array
    anchor: Array
    slope: Array
    """`dx/du` at the anchor."""
    noise: Array | None
    edges: Array | None
    starts: Array
    start_slopes: Array


class RoughSteps(NamedTuple):
    """The prepared steps. `p` below holds the parameters of the terms, by their names in a posterior."""

    fineness: Fineness
    readings: Readings
    batches: Batches
    """Their steps are the rows."""
    order: Array | None
    """The place of each row among the steps of all batches, unless they are in order."""
    rate: Array
    """A rough rate of relaxation, or zero if nothing is known of where the process settles."""

    @property
    def points(self) -> Array:
        return self.batches.points

    def log_likelihood(self, dynamics: ScalableDynamics, p: Parameters) -> Array:
        """Of each trajectory given its first reading, in the data's units."""
        return jnp.sum(self.filtered(dynamics, p)[1].log_density, where=self.readings.linked)

    def filtered(self, dynamics: ScalableDynamics, p: Parameters) -> tuple[Row, History]:
        """The filter's input and its results."""
        fineness = self.fineness
        seen = self._seen(dynamics, p)
        doubt = (self.readings.start_spread * seen.start_slopes[0]) ** 2
        centre, slope = dynamics.place(self.readings.usual[:1])
        long_run = LongRun(
            centre,
            slope * self.readings.usual[1] / _SPREAD,
            self.rate,
            self.readings.usual[2] * (self.rate > 0),
        )

        def picture(batch: Batch, log_factor: Array | None) -> Any:
            row = batch.step
            each, thirds = zip(
                *[
                    moments.picture(dynamics, batch, log_factor, guess[row], doubt[row], long_run)
                    for guess in seen.starts
                ],
                strict=True,
            )
            normal = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
            if not fineness.most_jumps:
                return normal, thirds[0], None
            motion = dynamics.motion(
                moments.at_times(batch.setting, np.array([2 * batch.rule.panels])), log_factor
            )
            near_end = moments.local(motion, seen.anchor[row], jnp.sqrt(each[0].variance / 2))[0]
            return normal, thirds[0], Local(*(part[None] for part in near_end))

        normal, third, near_end = self._at_anchors(picture, p)
        third = third if fineness.nodes == 1 else self._interpolated(third, p, 2)
        rows = self._rows(long_run, p, seen, self._on_nodes(normal, p), third, self._on_nodes(near_end, p))
        if fineness.shaped:
            rows = rows._replace(log_shape=self._log_shape(dynamics, p, seen, normal, rows))
        return rows, filtering.run(fineness, rows, p.get("leverage"))

    def _seen(self, dynamics: ScalableDynamics, p: Parameters) -> _Seen:
        readings = self.readings

        def place(u: Array) -> tuple[Array, Array]:
            x, slope = dynamics.place(jnp.ravel(u))
            return x.reshape(u.shape), slope.reshape(u.shape)

        anchor, slope = place(readings.at.u)
        value = anchor + readings.excess * readings.stretch * slope
        noise = edges = None
        shift: Array = 0.0
        if readings.errors is not None:
            sd = readings.errors * p.get("noise_sd", 1.0)
            noise = (sd * readings.stretch * slope) ** 2
            # Where x bends, the states that could have given a reading lie more to one side of it.
            below, above = place(readings.at.u + np.array([[-1], [1]]) * sd * readings.stretch)[1]
            bend = (above - below) / (2 * slope) + readings.bend * sd / readings.stretch
            shift = 1.5 * jnp.clip(bend, -0.5, 0.5) * jnp.sqrt(noise)
        if readings.edges is not None:
            low, high = place(readings.edges)[0] + shift
            # The state's law changes fastest near the ends of the interval.
            shares = (1 - np.cos(np.linspace(0, np.pi, self.fineness.cells + 1))) / 2
            edges = low + shares[:, None].astype(low.dtype) * (high - low)
        return _Seen(value + shift, anchor, slope, noise, edges, *place(readings.starts.u))

    def _at_anchors(self, function: Callable[..., Any], p: Parameters, *each: Any) -> Any:
        """`function(batch, log_factor, *each)` for all rows and the factor's anchors: `(..., anchor, row)`.

        The arrays in `each` have that shape too, and are passed on for one anchor.
        """

        def in_order(*parts: Array) -> Array:
            flat = [jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1) for part in parts]
            joined = jnp.concatenate(flat, axis=-1)
            return joined[..., : len(self.readings.dt)] if self.order is None else joined[..., self.order]

        def at(log_factor: Array | None, own: Any) -> Any:
            return jax.tree.map(in_order, *self.batches.map(lambda batch: function(batch, log_factor, *own)))

        if self.fineness.nodes == 1:
            found = at(None, jax.tree.map(lambda leaf: leaf[..., 0, :], each))
            return jax.tree.map(lambda leaf: leaf[..., None, :], found)
        log_factors = p["factor_sd"] * factor.anchors(self.fineness.anchors).astype(self.readings.dt.dtype)
        inputs = log_factors, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), each)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), lax.map(lambda one: at(*one), inputs))

    def _interpolated(self, values: Array, p: Parameters, power: int, extrapolates: bool = False) -> Array:
        """From the factor's anchors to its nodes, for `values` that go about as this `power` of its square."""
        fineness = self.fineness
        sd = jnp.asarray(p["factor_sd"], values.dtype)
        matrix = factor.interpolation(fineness.anchors, fineness.nodes, sd, extrapolates)
        distances = factor.nodes(fineness.nodes)[:, None] - factor.anchors(fineness.anchors)
        return matrix * jnp.exp(2 * power * sd * distances.astype(values.dtype)) @ values

    def _on_nodes(self, found: Any, p: Parameters) -> Any:
        """A `Picture` or a `Local`, whose three parts depend on the factor in the same ways."""
        if found is None or self.fineness.nodes == 1:
            return found
        # Ito's formula adds a drift in proportion to the variance.
        return type(found)(
            self._interpolated(found[0], p, 0, extrapolates=True),
            self._interpolated(found[1], p, 0),
            self._interpolated(found[2], p, 1),
        )

    def _rows(
        self,
        long_run: LongRun,
        p: Parameters,
        seen: _Seen,
        normal: Picture,
        third: Array,
        near_end: Local | None,
    ) -> Row:
        readings = self.readings
        fineness = self.fineness
        linked = readings.linked
        starts = seen.starts[:, None]
        pictures = Picture(*(part[None] for part in normal))
        log_chances = None
        if near_end is not None:
            ends = jumps.Ends(
                dt=readings.dt,
                normal=normal,
                start=starts,
                start_stretch=(readings.starts.level_slope / seen.start_slopes)[:, None],
                end=seen.anchor,
                end_stretch=readings.at.level_slope / seen.slope,
                near_end=near_end,
                distance=(readings.at.level - readings.starts.level)[:, None],
                length=self.rate * readings.dt,
            )
            ways = jumps.pictures(fineness.most_jumps, fineness.jump_times, p, ends)
            pictures = Picture(*map(jnp.concatenate, zip(pictures, ways, strict=True)))
            # A jump in a step that ends in an outlier shows only at the next good reading, and is counted there.
            spans = np.arange(1, len(starts) + 1)[:, None, None] * readings.dt
            log_chances = jumps.log_chances(fineness.most_jumps, fineness.jump_times, p["jump_rate"] * spans)

        def moves(own: Picture, first: Array, vagueness: Array) -> Moves:
            """At the start of a trajectory, the state is drawn afresh around `first`."""
            offset = starts * (1 - own.gain) + own.shift
            return Moves(
                jnp.where(linked, offset, first),
                linked * own.gain,
                jnp.where(linked, own.variance, vagueness),
            )

        vagueness = lax.stop_gradient(_VAGUE * (normal.variance[0, 0] + _blur(seen)))
        log_unit = (
            jnp.log(seen.slope * readings.stretch) if readings.log_width is None else -readings.log_width
        )
        log_good = log_unit
        log_stray = unseen = None
        if readings.from_centre is not None:
            log_good = log_unit + jnp.log1p(-p["outlier_share"])
            # A first reading is as likely to be an outlier as any, wherever it is.
            extent = 0.0 if seen.edges is None else jnp.log(seen.edges[-1] - seen.edges[0])
            as_good = log_unit + extent - jnp.log(2 * np.pi * vagueness) / 2
            log_stray = jnp.log(p["outlier_share"]) + jnp.where(
                linked, cauchy.logpdf(readings.from_centre, 0.0, p["outlier_spread"]), as_good
            )
            # Through a long run of outliers a line would grow without end where the drift itself turns back.
            held = Picture(normal.shift[None], jnp.minimum(normal.gain, 1.0)[None], normal.variance[None])
            unseen = moves(held, long_run.centre, (_SPREAD * long_run.sd) ** 2)
        persistence = None if fineness.nodes == 1 else linked * jnp.exp(-readings.dt / p["factor_time"])
        return Row(
            moves(pictures, seen.value, vagueness),
            log_chances,
            linked * third,
            None,
            seen.value,
            seen.noise,
            seen.edges,
            log_good,
            log_stray,
            unseen,
            persistence,
            seen.starts,
        )

    def _log_shape(
        self, dynamics: ScalableDynamics, p: Parameters, seen: _Seen, normal: Picture, rows: Row
    ) -> Array:
        """Of each step between good readings, `(node, row)`. It is averaged over where blurred ends may be."""
        guess = seen.starts[0]
        is_blurred = seen.noise is not None or seen.edges is not None
        offset = doubt = jnp.zeros_like(guess)
        if is_blurred:
            earlier = filtering.run(self.fineness, rows, p.get("leverage")).before
            weight, mean, variance = (part[: self.fineness.cells] for part in earlier)
            weight = weight / weight.sum((0, 1), keepdims=True)
            away = jnp.where(self.readings.linked, mean - guess, 0.0)
            offset = (weight * away).sum((0, 1))
            doubt = (weight * (variance + (away - offset) ** 2)).sum((0, 1))
            doubt = self.readings.linked * doubt + 1e-6 * _blur(seen)

        def shape(batch: Batch, log_factor: Array | None, pictures: Picture) -> Array:
            row = batch.step
            own = Picture(*(part[0, row] for part in pictures))
            sd = jnp.sqrt(own.variance)
            miss = seen.value[row] - guess[row] - own.shift - own.gain * offset[row]

            def at(start: Array, score: Array) -> Array:
                return moments.log_shape(dynamics, batch, log_factor, guess[row], own, start, score)

            if not is_blurred:
                return at(offset[row], miss / sd)
            blur = 0.0 if seen.noise is None else seen.noise[row]
            if seen.edges is not None:
                # The interval counts as the noisy reading that would leave the same mean and variance.
                width = jnp.sqrt(own.gain**2 * doubt[row] + own.variance + blur)
                ends = seen.edges[:: self.fineness.cells, row] - seen.value[row] + miss
                _, (centre,), (kept,) = between(ends / width)
                kept = jnp.clip(kept, 1e-9, 0.99)
                miss = width * centre / (1 - kept)
                blur += width**2 * kept / (1 - kept)
            # Given the reading, the start is normal, and so is the step's score given both.
            rest = own.variance + blur
            total = own.gain**2 * doubt[row] + rest

            def at_corner(corner: Array) -> Array:
                moved = own.gain * doubt[row] * miss / total + corner[0] * jnp.sqrt(doubt[row] * rest / total)
                score = sd * (miss - own.gain * moved) / rest + corner[1] * jnp.sqrt(blur / rest)
                return at(offset[row] + moved, score)

            return logsumexp(lax.map(at_corner, _CORNERS.astype(sd.dtype)), 0) - float(np.log(len(_CORNERS)))

        found = self._at_anchors(shape, p, normal)
        if self.fineness.nodes > 1:
            # For a given move, the leading term of the shape falls as the variance grows.
            found = jnp.clip(self._interpolated(found, p, -1), -_MOST_SHAPE, _MOST_SHAPE)
        return jnp.where(self.readings.linked, found, 0.0)


def _blur(seen: _Seen) -> Array:
    """The variance of a good reading about the state."""
    blur = jnp.zeros_like(seen.value) if seen.noise is None else seen.noise
    return blur if seen.edges is None else blur + (seen.edges[-1] - seen.edges[0]) ** 2 / 12
