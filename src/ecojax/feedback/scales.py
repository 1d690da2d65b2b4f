"""Coordinates from 0 to 1 for the states and the controls, in which a rule is sought."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecojax.optimization.flow import namespace

# A control with no bound is sought up to so many times its size.
_REACH = 1e6
# The states' range is widened by this share on each side. Nodes are never denser than in the second share of it.
_MARGIN, _NARROWEST = 0.15, 0.03
# A population's scale is logarithmic down to this share of its lowest tenth, or the second share of its largest value.
_OF_THE_LOW, _OF_THE_LARGEST = 0.1, 1e-6
# A state is followed up to so many times as far as good controls take it, and evenly up to the second number.
_FURTHEST, _NEAR = 100, 3


class ControlScale(NamedTuple):
    """Levels that are even up to each control's size, and logarithmic beyond it. Each array has a row for each."""

    origin: Float[np.ndarray, "controls 1"]
    size: Float[np.ndarray, "controls 1"]
    low: Float[np.ndarray, "controls 1"]
    span: Float[np.ndarray, "controls 1"]
    bounds: Float[np.ndarray, "2 controls 1"]

    @classmethod
    def of(cls, bounds: Float[np.ndarray, "2 controls"], sizes: Float[np.ndarray, " controls"]) -> "ControlScale":
        origin, sizes = np.clip(0, *bounds), np.where(sizes > 0, sizes, 1)
        low, high = np.arcsinh(np.nan_to_num((bounds - origin) / sizes, posinf=_REACH, neginf=-_REACH))
        return cls(*(part[..., None] for part in (origin, sizes, low, high - low, bounds)))

    def levels(self, shares: Float[Array, "controls paths"]) -> Float[Array, "controls paths"]:
        xp = namespace(shares)
        growth = xp.exp(self.low + self.span * shares)
        return xp.clip(self.origin + self.size * (growth - 1 / growth) / 2, *self.bounds)

    def shares(self, levels: Float[np.ndarray, "controls paths"]) -> Float[np.ndarray, "controls paths"]:
        return np.asarray(
            (np.arcsinh((levels - self.origin) / self.size) - self.low) / np.where(self.span, self.span, 1)
        )


def _finite_range(values: np.ndarray) -> np.ndarray:
    """Return the least and the largest finite value in each row."""
    is_known = np.isfinite(values)
    return np.stack([values.min(1, where=is_known, initial=np.inf), values.max(1, where=is_known, initial=-np.inf)])


class StateScale(eqx.Module):
    """Each state, or the logarithm of a population, squeezed so that even shares are densest about a centre.

    Attributes:
        shift: what is added to a population before its logarithm is taken.
        ends: the least and the largest of those values, at the shares 0 and 1.
        width: how far from the `centre` the shares are dense.
    """

    is_population: tuple[bool, ...] = eqx.field(static=True)
    shift: Float[np.ndarray, "states 1"]
    ends: Float[np.ndarray, "2 states 1"]
    centre: Float[np.ndarray, "states 1"]
    width: Float[np.ndarray, "states 1"]

    @classmethod
    def of(cls, good: Float[np.ndarray, "states points"], possible: Float[np.ndarray, "states points"]) -> "StateScale":
        """Cover the states that good controls lead to, and those that any may."""
        (low, high), (least, most) = _finite_range(good), _finite_range(np.hstack([good, possible]))
        size = np.maximum(np.abs([low, high]).max(axis=0), np.where(high > low, 0, np.abs(most)))
        size = np.where(size > 0, size, 1)
        least, most = np.maximum(least, low - _FURTHEST * size), np.minimum(most, high + _FURTHEST * size)
        lowest = np.array([np.quantile(row[row > 0], 0.1) if (row > 0).any() else 1 for row in good])
        shift = np.maximum(_OF_THE_LOW * lowest, _OF_THE_LARGEST * size)[:, None]
        scale = cls(tuple((least >= 0).tolist()), shift, np.zeros((2, *shift.shape)), shift, shift)
        near = np.stack([low - _NEAR * size, high + _NEAR * size])[..., None]
        low, high = (np.asarray(scale.values(end[:, None])) for end in (least, most))
        margin = _MARGIN * np.where(high > low, high - low, np.where(scale._logs, 1, size[:, None]))
        low, high = np.where(scale._logs, np.maximum(low - margin, np.log(shift)), low - margin), high + margin
        dense = np.where(scale._logs, [low, high], np.clip(near, low, high))
        return cls(scale.is_population, shift, np.stack([low, high]), dense.mean(axis=0), np.ptp(dense, axis=0))

    @property
    def _logs(self) -> np.ndarray:
        return np.array(self.is_population)[:, None]

    def focused_on(self, states: Float[np.ndarray, "states points"]) -> "StateScale":
        """Return the same range, with its shares densest where these states lie."""
        low, high = np.nanquantile(np.clip(self.values(states), *self.ends), [0.002, 0.998], axis=1)[..., None]
        width = np.maximum(high - low, _NARROWEST * np.ptp(self.ends, axis=0))
        return StateScale(self.is_population, self.shift, self.ends, (low + high) / 2, width)

    def covers(self, states: Float[np.ndarray, "states points"]) -> bool:
        low, high = np.nanquantile(self.values(states), [0.001, 0.999], axis=1)[..., None]
        return bool((low >= self.ends[0]).all() and (high <= self.ends[1]).all())

    def values(self, states: Float[Array | np.ndarray, "states paths"]) -> Float[Array, "states paths"]:
        """Return the states, with each population as its logarithm."""
        xp, rows = namespace(states), zip(states, self.shift, self.is_population, strict=True)
        return xp.stack([xp.log(xp.maximum(row, 0) + shift) if is_log else row for row, shift, is_log in rows])

    def _squeezed(self, values: Array) -> Array:
        away = (values - self.centre) / self.width
        return away / namespace(away).sqrt(1 + away**2)

    def shares(self, states: Float[Array, "states paths"]) -> Float[Array, "states paths"]:
        """Return the coordinates of some states. Those beyond the range are taken to its edge."""
        low, high = self._squeezed(self.ends)  # type: ignore[arg-type]
        return jnp.nan_to_num((self._squeezed(jnp.clip(self.values(states), *self.ends)) - low) / (high - low))

    def states(self, shares: Float[Array, "states paths"]) -> Float[Array, "states paths"]:
        xp, (low, high) = namespace(shares), self._squeezed(self.ends)  # type: ignore[arg-type]
        squeezed = low + (high - low) * shares
        values = self.centre + self.width * squeezed / xp.sqrt(1 - squeezed**2)
        return xp.where(self._logs, xp.maximum(xp.exp(values * self._logs) - self.shift, 0), values)
