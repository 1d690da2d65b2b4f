"""The decision vector of one interval: its columns, their bounds, and the controls that it stands for."""

import dataclasses

import jax
from jax import Array
from jax.typing import ArrayLike

from ecojax.optimization.flow import namespace

_STEEPEST_TILT = 2.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DecisionSpace:
    """The columns are the controls; the controls again at the interval's end, with `ramps`; and a `free` horizon.

    Without ramps a decision is a control's mean over the interval. The grid may tilt the control about that mean.

    Attributes:
        lower: with `upper` and `idle`, an entry for each control.
        horizons: the shortest and the longest.
    """

    lower: Array
    upper: Array
    idle: Array
    start: Array
    horizons: Array
    ramps: bool = dataclasses.field(metadata=dict(static=True))
    free: bool = dataclasses.field(metadata=dict(static=True))

    @property
    def controls(self) -> int:
        return self.lower.shape[-1]

    @property
    def width(self) -> int:
        return self.controls * (1 + self.ramps) + self.free

    def columns(self, opening: Array, horizon: ArrayLike, closing: Array | None = None) -> Array:
        xp = namespace(self.lower)
        parts = [opening] + [opening if closing is None else closing] * self.ramps
        return xp.concatenate(parts + [xp.full((*opening.shape[:-1], 1), horizon)] * self.free, axis=-1)

    def box(self) -> tuple[Array, Array]:
        """The bounds of the columns."""
        return self.columns(self.lower, self.horizons[0]), self.columns(self.upper, self.horizons[1])

    def horizon(self, decision: Array) -> Array:
        return decision[-1] if self.free else self.horizons[1]

    def split(self, columns: Array) -> tuple[Array, Array]:
        """The columns for where an interval opens and where it closes, which without ramps are the same."""
        opening = columns[..., : self.controls]
        return opening, columns[..., self.controls : 2 * self.controls] if self.ramps else opening

    def ends(self, decisions: Array, tilts: Array | None) -> tuple[Array, Array]:
        """The controls where an interval opens and where it closes."""
        opening, closing = self.split(decisions)
        if tilts is None:
            return opening, closing
        half_rise = tilts * self._room(opening) / 2
        return opening - half_rise, opening + half_rise

    def tilts(self, opening: Array, closing: Array) -> Array:
        """Those that come nearest to these ends. No mean within the bounds can then take an end beyond them."""
        xp, room = namespace(opening), self._room((opening + closing) / 2)
        tilts = xp.where(room > 0, (closing - opening) / xp.where(room > 0, room, 1), 0)
        bounded = xp.isfinite(self.lower) | xp.isfinite(self.upper)
        return xp.where(bounded, xp.clip(tilts, -_STEEPEST_TILT, _STEEPEST_TILT), tilts)

    def _room(self, controls: Array) -> Array:
        """A smooth distance to the bounds, so that a control which reaches one lies flat on it."""
        xp = namespace(self.lower)
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower, upper = xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)
        span = xp.where(below & above & (upper > lower), upper - lower, 1)
        return xp.where(below, controls - lower, 1) * xp.where(above, upper - controls, 1) / span
