"""The times at which a model changes. Every integrator and grid takes them from here.

A run is a chain of smooth pieces. Each is integrated from a `margin` after one breakpoint to a `margin` before the
next, so every stage is on its own side of a jump. The pieces stretch with the parameters, so plain autodiff gives
the derivative in the time of a jump. Breakpoints are found one after another, so their number need not be known.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from ecojax.runtime.precision import GOLDEN, margin_of, separation
from ecojax.runtime.reverse import change
from ecojax.structure.switches import Bands, Switches

MOST_BREAKPOINTS = 100_000
# The first and the longest stride of the search along a curved switch, as shares of the horizon.
_FIRST_STRIDE, _LONGEST_STRIDE = 1e-7, 1 / 128
_MOST_PROBES = 10_000


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def set_apart(place: int, number: Array, unit: Array) -> Array:
    """Return the number unchanged, except while it is being differentiated, when it is moved a little.

    Two jumps at one time, as of a daily table and a lockdown on day 14, must each carry their own derivative.
    """
    return number


@set_apart.defjvp
def _set_apart(place: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    number, unit = primals
    size = jax.lax.stop_gradient(jnp.where(number == 0, unit, jnp.abs(number)))
    places = place + np.arange(number.size).reshape(number.shape) * 2**0.5
    return number + separation() * (1 + places * GOLDEN % 1) * size, tangents[0]


def _time_to_close(gap: Array, speed: Array, acceleration: Array) -> Array:
    """Return the first positive root d of speed d + acceleration d^2 / 2 = gap, or infinity."""
    root = jnp.sqrt(speed**2 + 2 * acceleration * gap)
    time = jnp.where(speed > 0, 2 * gap / (speed + root), (root - speed) / acceleration)
    return jnp.where(jnp.isfinite(time) & ((time > 0) | (speed > 0)), time, jnp.inf)


class Piece(NamedTuple):
    """A smooth piece of an interval, with the number of fixed steps `before` it and the number of its own `steps`."""

    begin: Scalar
    end: Scalar
    before: Int[Array, ""]
    steps: Int[Array, ""]


class Breakpoints(eqx.Module):
    """The times at which one problem jumps or has a corner, under given controls if there are any.

    Attributes:
        numbers: the leaves of the problem and of the controls.
    """

    switches: Switches = eqx.field(static=True)
    numbers: list[Array]
    start: Scalar
    horizon: Scalar

    @property
    def margin(self) -> Scalar:
        return margin_of(self.start, self.horizon)

    def _bands(self, t: Array) -> Bands:
        return self.switches.bands(self.switches.in_time, [*self.numbers, jnp.asarray(t, dtype=float)])

    def _with_slopes(self, t: Array) -> tuple[Bands, Array]:
        bands, slopes = jax.jvp(self._bands, (t,), (jnp.ones_like(t),))
        return bands, slopes.values

    def _distances(self, t: Array, curved: bool) -> Float[Array, "2 switches"]:
        """Return how soon each switch's value could reach the level above it (first row) and the one below."""
        (values, below, above), slopes = self._with_slopes(t)
        bends = jax.jvp(lambda t: self._with_slopes(t)[1], (t,), (jnp.ones_like(t),))[1] if curved else 0 * slopes
        return _time_to_close(jnp.stack([above - values, values - below]), jnp.stack([slopes, -slopes]), jnp.abs(bends))

    def find(self, t: ArrayLike, end: ArrayLike) -> Scalar:
        """Return the first breakpoint after `t`, or infinity if there is none up to `end`. It has no derivative.

        Newton's method lands just short of a linear switch at once. Along a curved one it takes the steps that
        the curvature shows to be safe, and after an overshoot it bisects.
        """
        self, t, end = jax.lax.stop_gradient((self, jnp.asarray(t, dtype=float), jnp.asarray(end, dtype=float)))
        margin, first, curved = self.margin, self._bands(t), self.switches.curved
        reach = self.switches.reach(self.numbers)

        def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            early, late, stride, count = carry
            distance = jnp.min(self._distances(early, curved))
            if curved:
                distance = jnp.minimum(distance, stride if reach is None else jnp.minimum(stride, reach(early)))
            tried = early + jnp.where(distance > margin / 2, distance - margin / 4, margin / 2)
            tried = jnp.minimum(jnp.minimum(tried, (early + late) / 2), end)
            switched = self._bands(tried).differ(first).any()
            stride = jnp.clip(2 * (tried - early), _FIRST_STRIDE * self.horizon, _LONGEST_STRIDE * self.horizon)
            return jnp.where(switched, early, tried), jnp.where(switched, tried, late), stride, count + 1

        def is_open(carry: tuple[Array, ...]) -> Array:
            early, late, _, count = carry
            return (late - early > 0.8 * margin) & (early < end) & (count < _MOST_PROBES)

        carry: tuple[Array, ...] = t, jnp.full_like(t, jnp.inf), _FIRST_STRIDE * self.horizon + 0 * t, jnp.array(0)
        early, late, *_ = jax.lax.while_loop(is_open, probe, carry)
        # A search that ran out of probes stops where it is, as if at a breakpoint, and the next one goes on.
        late = jnp.where(jnp.isfinite(late), late, early)
        return jnp.where(early < end, jnp.minimum(early + jnp.min(self._distances(early, False)), late), jnp.inf)

    def moving(self, time: Scalar) -> Scalar:
        """Give a breakpoint from `find` its derivatives in the parameters."""
        known = jnp.isfinite(time)
        before = jax.lax.stop_gradient(jnp.where(known, time - self.margin, self.start))
        frozen = jax.lax.stop_gradient(self)
        distances = frozen._distances(before, False).min(axis=0)
        i = jnp.argmin(distances)
        (values, below, above), slopes = self._with_slopes(before)
        moves = known & (distances[i] < 1e3 * self.margin)
        gap = jnp.where(moves, jnp.where(slopes[i] > 0, above[i], below[i]) - values[i], 0)
        # The slope moves too, and the switch may bend. Second derivatives need both.
        shift = change(gap) / (slope := jnp.where(moves, slopes[i], 1))
        if self.switches.curved:
            bend = jax.jvp(lambda t: frozen._with_slopes(t)[1], (before,), (jnp.ones_like(before),))[1][i]
            shift -= jnp.where(moves & jnp.isfinite(bend), bend, 0) * shift**2 / (2 * slope)
        return time + shift

    def near(self, time: Scalar) -> Scalar:
        """Return the breakpoint that was at `time` before `set_apart`, with its derivatives; or else `time`."""
        reach = 8 * separation() * (jnp.abs(self.start) + self.horizon)
        found = self.find(time - reach, time + reach)
        return jnp.where(jnp.isfinite(found), self.moving(found), time)

    def inside(self, t: Array, begin: ArrayLike, end: ArrayLike) -> Scalar:
        """Return `t`, moved clear of any jump at the very beginning or end of a run."""
        return t + jax.lax.stop_gradient(jnp.clip(t, begin + self.margin, end - 5 * self.margin) - t)

    def after(self, t: ArrayLike, end: ArrayLike) -> Scalar:
        """Return the next breakpoint of a run to `end`, for a `t` that is the run's beginning or a breakpoint."""
        return self.moving(self.find(t + self.margin, end - 4 * self.margin))

    def listed(self, size: int) -> tuple[Float[Array, " size"], Int[Array, ""]]:
        """Return the first `size` breakpoints, padded with infinity, and their number, up to one past the limit."""
        self = jax.lax.stop_gradient(self)
        end = self.start + self.horizon - 4 * self.margin

        def note(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            time, times, count = carry
            times = jax.lax.dynamic_update_index_in_dim(times, time, jnp.minimum(count, size), 0)
            return self.find(time + self.margin, end), times, count + 1

        carry = self.find(self.start + self.margin, end), jnp.full(size + 1, jnp.inf, dtype=float), jnp.array(0)
        _, times, count = jax.lax.while_loop(lambda c: jnp.isfinite(c[0]) & (c[2] <= MOST_BREAKPOINTS), note, carry)
        return times[:size], count

    def are_too_many(self) -> Array:
        """Return whether there are more than a run can follow. In float32 that is fewer, as the margins are wider."""
        count = self.listed(0)[1]
        return (count > MOST_BREAKPOINTS) | (2 * count * self.margin > 1e-2 * self.horizon)

    def piece(self, step: ArrayLike, t0: Array, t1: Array, steps_in: Callable[[Array, Array], Array]) -> Piece:
        """Return the piece of an interval that holds one of its fixed steps, or the last for a step beyond them all."""
        margin = self.margin
        first, last = jax.lax.stop_gradient((t0 + margin, t1 - margin))

        def piece_from(left: Array, before: Array) -> Piece:
            begin = jnp.maximum(left + margin, first)
            right = self.find(begin, last)
            steps = steps_in(begin, jnp.minimum(right - margin, last))
            return Piece(left, right, before, jax.lax.stop_gradient(steps))

        def is_passed(piece: Piece) -> Array:
            return (piece.before + piece.steps <= step) & (piece.end < jnp.inf) & (piece.before <= MOST_BREAKPOINTS)

        nothing = Piece(first, jnp.full_like(first, -jnp.inf), jnp.array(0), jnp.array(0))
        found = jax.lax.while_loop(is_passed, lambda p: piece_from(p.end, p.before + p.steps), nothing)
        begin = jnp.where(jnp.isfinite(found.begin), self.moving(found.begin), t0) + margin
        return found._replace(begin=begin, end=jnp.where(jnp.isfinite(found.end), self.moving(found.end), t1) - margin)


class KnownBreakpoints(Breakpoints):
    """Breakpoints at listed times, which need no search, as for a model that has only its lags."""

    times: Float[Array, " breakpoints"]

    def find(self, t: ArrayLike, end: ArrayLike) -> Scalar:
        times = jax.lax.stop_gradient(self.times)
        return jnp.min(jnp.where((times > t) & (times < end), times, jnp.inf))

    def moving(self, time: Scalar) -> Scalar:
        is_it = self.times == time
        return time + jnp.sum(jnp.where(is_it, change(self.times), 0)) / jnp.maximum(is_it.sum(), 1)

    def are_too_many(self) -> Array:
        return jnp.array(False)
