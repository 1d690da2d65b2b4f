"""The decision vector of one interval: its columns, their bounds, and the controls that it stands for."""

import dataclasses
import functools

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ecojax.optimization.flow import namespace

_STEEPEST_SLOPE = 2.0


@dataclasses.dataclass(frozen=True)
class Kinds:
    """How each control is decided. Each array has an entry for each control.

    Attributes:
        reads: for each pulse, whether it reads each control.
        conditional: for each pulse, whether a condition sets it off.
        lasting: with `binary`, an entry for each control: whether it is an amount that acts between pulses too, and
            whether it is on or off.
    """

    reads: tuple[tuple[bool, ...], ...]
    conditional: tuple[bool, ...]
    lasting: tuple[bool, ...]
    binary: tuple[bool, ...]
    has_periods: bool

    @functools.cached_property
    def read_by(self) -> np.ndarray:
        return np.array(self.reads, dtype=bool).reshape(len(self.reads), len(self.binary))

    @functools.cached_property
    def amounts(self) -> np.ndarray:
        return np.asarray(self.read_by.any(axis=0))

    @functools.cached_property
    def on_off(self) -> np.ndarray:
        return np.array(self.binary, dtype=bool)

    @functools.cached_property
    def slotted(self) -> np.ndarray:
        """Whether each control is on or off for whole periods, or at each pulse."""
        return self.on_off & (self.amounts | self.has_periods)

    @functools.cached_property
    def switched(self) -> np.ndarray:
        """Whether each control is on or off between times that are free."""
        return self.on_off & ~self.slotted

    @functools.cached_property
    def has_free_nodes(self) -> bool:
        """Whether decisions place any nodes: those of switches, or of pulses that a condition sets off."""
        return any(self.conditional) or bool(self.switched.any())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DecisionSpace:
    """The columns are the controls; the controls again at the interval's end, with `ramps`; and the constants.

    Without ramps a decision is a control's mean over the interval. The grid may give it a slope about that.
    The constants are the `node_columns`, which place the free nodes by turns; those chosen; and a `free_horizon`.

    Attributes:
        lower: with `upper` and `idle`, an entry for each control.
        horizons: the shortest and the longest.
        choices: rows of the chosen constants' lower bounds, upper bounds and given values.
    """

    lower: Float[Array, " controls"]
    upper: Float[Array, " controls"]
    idle: Float[Array, " controls"]
    start: Scalar
    horizons: Float[Array, " 2"]
    choices: Float[Array, "3 chosen"]
    ramps: bool = dataclasses.field(metadata=dict(static=True))
    free_horizon: bool = dataclasses.field(metadata=dict(static=True))
    kinds: Kinds = dataclasses.field(metadata=dict(static=True))

    @property
    def controls(self) -> int:
        return self.lower.shape[-1]

    @property
    def given(self) -> Float[Array, " chosen"]:
        return self.choices[2]

    @property
    def node_columns(self) -> int:
        return 2 * self.kinds.has_free_nodes

    @property
    def first_constant(self) -> int:
        return self.controls * (1 + self.ramps)

    @property
    def first_chosen(self) -> int:
        return self.first_constant + self.node_columns

    @property
    def width(self) -> int:
        return self.first_chosen + self.choices.shape[-1] + self.free_horizon

    def constants(self, chosen: Array, horizon: ArrayLike, place: float = 0.5) -> Array:
        xp = namespace(self.lower)
        parts = [xp.full(self.node_columns, place), chosen, xp.full(int(self.free_horizon), horizon)]
        return xp.concatenate(parts, dtype=chosen.dtype)

    def columns(self, opening: Array, constants: ArrayLike, closing: Array | None = None) -> Array:
        xp = namespace(self.lower)
        parts = [opening] + [opening if closing is None else closing] * self.ramps
        shape = *opening.shape[:-1], self.width - self.first_constant
        return xp.concatenate(parts + [xp.broadcast_to(constants, shape)] * bool(shape[-1]), axis=-1)

    @property
    def ways(self) -> Float[Array, " controls"]:
        """For each control, 1 if its farther bound is above its idle value, and otherwise -1."""
        return namespace(self.lower).where(self.upper - self.idle >= self.idle - self.lower, 1.0, -1.0)

    def box(self) -> tuple[Array, Array]:
        """Return the bounds of the columns."""
        if self.width == self.controls:
            return self.lower, self.upper
        lower, upper = (self.constants(self.choices[k], self.horizons[k], k) for k in (0, 1))
        return self.columns(self.lower, lower), self.columns(self.upper, upper)

    def horizon(self, decision: Array) -> Array:
        return decision[-1] if self.free_horizon else self.horizons[1]

    def chosen(self, decision: Array) -> Array:
        """Return the chosen constants from a decision vector, or from anything that ends as one does."""
        end = decision.shape[-1] - self.free_horizon
        return decision[end - self.choices.shape[-1] : end]

    def split(self, columns: Array) -> tuple[Array, Array]:
        """Return the columns for where an interval opens and where it closes, which without ramps are the same."""
        opening = columns[..., : self.controls]
        return opening, columns[..., self.controls : 2 * self.controls] if self.ramps else opening

    def means(self, decisions: Array) -> Array:
        opening, closing = self.split(decisions)
        return (opening + closing) / 2

    def ends(self, decisions: Array, slopes: Array | None) -> tuple[Array, Array]:
        """Return the controls where an interval opens and where it closes."""
        opening, closing = self.split(decisions)
        if slopes is None:
            return opening, closing
        half_rise = slopes * self._distance_to_bounds(opening) / 2
        return opening - half_rise, opening + half_rise

    def slopes(self, opening: Array, closing: Array) -> Array:
        """Return the grid's slopes that come nearest to these ends, and take no mean's ends beyond the bounds."""
        xp, distance = namespace(opening), self._distance_to_bounds((opening + closing) / 2)
        slopes = xp.where(distance > 0, (closing - opening) / xp.where(distance > 0, distance, 1), 0)
        bounded = xp.isfinite(self.lower) | xp.isfinite(self.upper)
        return xp.where(bounded, xp.clip(slopes, -_STEEPEST_SLOPE, _STEEPEST_SLOPE), slopes)

    def _distance_to_bounds(self, controls: Array) -> Array:
        """Return a smooth distance, to which a slope is relative, so that a control on a bound lies flat on it."""
        xp = namespace(self.lower)
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower, upper = xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)
        span = xp.where(below & above & (upper > lower), upper - lower, 1)
        return xp.where(below, controls - lower, 1) * xp.where(above, upper - controls, 1) / span
