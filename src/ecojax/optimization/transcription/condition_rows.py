"""The rows that tie each triggered pulse to its condition."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.pulse import Pulse
from ecojax.core.roster import flat
from ecojax.events.pulses import Pulses
from ecojax.systems.base import AbstractSystem

CLEARED_BLOCKS = "condition", "condition_tangent", "condition_corner", "condition_after_anchor", "condition_set_off"
CONDITION_BLOCKS = *CLEARED_BLOCKS, "condition_event"
# In intervals, beyond which only the direction of a corner matters.
_FAR_CORNER = 100.0


def _finite(rows: Array) -> Array:
    """Replace each infinite row, where the time alone decides a condition, by a constant of its sign."""
    return jnp.where(jnp.isinf(rows), jnp.sign(rows), rows)


def _at_a_corner(excess: Callable[[Array], Array], margins: Array, slopes: Array, bends: Array) -> Array:
    """Return the excess where one comparison takes over from another, or at the nearest end of the interval.

    Each margin is a parabola, given at the close with its derivatives per interval.
    """

    def at(share: Array | float) -> Array:
        return margins + share * (slopes + share * bends / 2)

    def to_meet(share: Array | float) -> Array:
        gaps, speeds = (values - values[deciding] for values in (at(share), slopes + share * bends))
        is_near = jnp.abs(gaps) < _FAR_CORNER * jnp.abs(speeds)
        far = jnp.where(gaps * speeds > 0, -_FAR_CORNER, _FAR_CORNER)
        return jnp.where(is_near, -gaps / jnp.where(is_near, speeds, 1), far)

    deciding = jnp.argmin(jnp.abs(at(-0.5) - excess(at(-0.5))))
    ways = to_meet(-0.5)
    other = jnp.argmin(jnp.where(jnp.arange(ways.size) == deciding, jnp.inf, jnp.abs(ways)))
    share = jnp.clip(ways[other] - 0.5, -1, 0)
    return excess(at(jnp.clip(share + to_meet(share)[other], -1, 0)))


class ConditionRows(NamedTuple):
    """The values of the blocks with a row for each condition. All but the equality keep a clearance from 0.

    A condition turns true where its pulse's instant opens (`condition_event`, the equality), or holds after the pulses
    that set it off (`condition_set_off`). Elsewhere it is false (`condition`), and so is its `condition_tangent`. A
    compound one can hold for less than any interval, so with `has_corners` it is also false where two comparisons meet
    (`condition_corner`), and just after each breakpoint (`condition_after_anchor`).
    """

    system: AbstractSystem
    pulses: Pulses
    triggered: Sequence[Pulse]
    has_corners: bool

    def excesses(self, t: Array, y: Array) -> Array:
        """Return by how much each condition holds."""
        found = (self.pulses.comparisons(pulse, t, y) for pulse in self.triggered)
        return flat(excess(margins) for margins, excess in found)

    def sizes(self, t: Array, y: Array) -> Array:
        """Return the excesses; or, for a condition that is out of season, the margin of its first comparison."""

        def size(pulse: Pulse) -> Array:
            margins, excess = self.pulses.comparisons(pulse, t, y)
            return jnp.where(jnp.isinf(whole := excess(margins)), margins[:1].sum(), whole)

        return flat(map(size, self.triggered))

    def on_opening(self, t: Array, y: Array, u: Array, acting: Array, clearances: Array) -> dict[str, Array]:
        pulses, clearances = self.pulses, clearances[self.pulses.has_condition]
        set_off = self.excesses(t + pulses.slack, pulses.act(t, y, u, acting & ~pulses.has_condition))
        values = dict(condition_event=self.excesses(t, y), condition_set_off=clearances - set_off)
        if self.has_corners:
            values["condition_after_anchor"] = self.excesses(t + pulses.slack, y) + clearances
        return {name: _finite(rows) for name, rows in values.items()}

    def on_closing(self, t: Array, y: Array, u: Array, width: Array, rise: Array, gaps: Array) -> dict[str, Array]:
        excesses = [self._within(pulse, t - self.pulses.slack, y, u, width, rise) for pulse in self.triggered]
        values = _finite(jnp.stack(excesses, axis=1) + gaps[self.pulses.has_condition])
        return dict(zip(("condition", "condition_tangent", "condition_corner"), values, strict=False))

    def _within(self, pulse: Pulse, t: Array, y: Array, u: Array, width: Array, rise: Array) -> Array:
        """Return the excess where an interval closes, on the tangents of its comparisons, and at any corner."""

        def moving(t: Array, y: Array, u: Array) -> tuple[Array, Array]:
            change = width, width * self.system.drift(t, y, u)
            return jax.jvp(lambda t, y: self.pulses.comparisons(pulse, t, y).margins, (t, y), change)

        excess, (margins, slopes) = self.pulses.comparisons(pulse, t, y).excess, moving(t, y, u)
        values = [excess(margins), excess(margins - slopes / 2)]
        if margins.size < 2:
            return jnp.stack(values + values[:1] * self.has_corners)
        bends = jax.jvp(moving, (t, y, u), (width, width * self.system.drift(t, y, u), rise))[1][1]
        return jnp.stack([*values, _at_a_corner(excess, margins, slopes, bends)])
