"""The curve of the equilibria on one face of the orthant, as a parameter changes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.runtime.kernels import compiled
from ecojax.steady.characteristic import Linearised, rightmost_roots
from ecojax.steady.continuation import Curve, Equations, Point
from ecojax.steady.field import Field
from ecojax.steady.stability import as_growth, count_of, free_eigenvalues
from ecojax.steady.transit import surplus

_MOST_HALVINGS = 8


def at_values(field: Field, names: tuple[str, ...], values: Array | np.ndarray) -> Field:
    return field.varied(**dict(zip(names, values, strict=True))) if names else field


@compiled
def _equations(field: Field, conserved: np.ndarray, point: np.ndarray, *names: str) -> Array:
    """Return the rates and the conserved totals' errors, in a first column, beside their Jacobian."""

    def values(point: Array) -> Array:
        varied, x = at_values(field, names, point[field.size :]), point[: field.size]
        return jnp.concatenate([varied.rates(x), conserved @ surplus(varied, x)]) if len(conserved) else varied.rates(x)

    slopes, at_point = jax.jacfwd(lambda point: (values(point),) * 2, has_aux=True)(jnp.asarray(point))
    return jnp.column_stack([at_point, slopes])


@compiled
def _delayed_part(field: Field, point: np.ndarray, *names: str) -> tuple[Array, Array]:
    varied = at_values(field, names, point[field.size :])
    return varied.delayed_slopes(varied.rates_after, jnp.asarray(point[: field.size])), varied.lags()


@dataclasses.dataclass
class Family:
    """A field over the ranges of some names. In scaled unknowns each state is of size 1, and each name is a share.

    Attributes:
        spans: a row for each name, with its two ends.
        pace: the size of the rates per head.
    """

    field: Field
    names: tuple[str, ...]
    spans: np.ndarray
    conserved: np.ndarray
    scales: np.ndarray
    pace: float

    def __post_init__(self) -> None:
        self.unit = np.append(self.scales, np.ptp(self.spans, axis=1))
        self.origin = np.append(0 * self.scales, self.spans[:, 0])

    def values(self, shares: np.ndarray) -> np.ndarray:
        return self.spans[:, 0] + shares * np.ptp(self.spans, axis=1)

    def at(self, shares: np.ndarray) -> Field:
        return at_values(self.field, self.names, self.values(shares))

    def unscaled(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * z

    def table(self, z: np.ndarray) -> np.ndarray:
        """Return the rates and the totals' errors, in a first column, beside their slopes in the unscaled unknowns."""
        return np.asarray(_equations(self.field, self.conserved, self.unscaled(z), *self.names))

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return that of the scaled rates in the scaled states."""
        size = self.scales.size
        return self.table(z)[:size, 1 : 1 + size] * self.scales / self.scales[:, None]


class EquilibriumCurve(Curve):
    """Only the states that are `present` may differ from zero."""

    def __init__(self, family: Family, present: np.ndarray) -> None:
        self.family, self.present, self.size = family, present, present.size
        self.moving = np.append(present, [True] * len(family.names))
        self._rows = np.concatenate([present, family.conserved.any(axis=1)])

    def equations(self, z: np.ndarray) -> Equations:
        table = self.family.table(z)
        point = functools.partial(self._point, z, table[: self.size, 1 : 1 + self.size])
        return Equations(table[self._rows, 0], table[self._rows, 1:] * self.family.unit, point)

    def _point(self, z: np.ndarray, jacobian: np.ndarray, tangent: np.ndarray) -> Point:
        family, field = self.family, self.family.field
        if not field.has_delays:
            eigenvalues = free_eigenvalues(jacobian, family.conserved) + field.is_map
            return Point(z, tangent, eigenvalues, as_growth(eigenvalues, field.is_map), field.noise)
        system = Linearised(jacobian, *map(np.asarray, _delayed_part(field, family.unscaled(z), *family.names)))
        spectrum = rightmost_roots(system, 1).without_zeros(count_of(family.conserved))
        return Point(z, tangent, spectrum.roots, spectrum.roots, field.noise, system, spectrum.is_sure)

    def may_step(self, last: Point, new: Point) -> bool:
        """No state may fall by more than half, so that the curve cannot slip onto a smaller face."""
        return bool((new.z[: self.size] >= 0.5 * last.z[: self.size]).all())

    def has_ended(self, points: list[Point], is_stuck: bool) -> bool:
        return is_stuck and points[-1].z[: self.size][self.present].min(initial=1) < 1e-4

    def is_a_corner(self, before: Point, after: Point, others: list[Point]) -> bool:
        """Return whether the Jacobian jumps between two points that are all but equal. `others` show its usual size."""
        jacobians = np.nan_to_num([self.family.jacobian(point.z) for point in (before, after, *others)])
        sizes = np.abs(jacobians).max(axis=0)
        return bool((np.abs(jacobians[0] - jacobians[1]) > 1e-2 * sizes + 1e-6 * sizes.max()).any())

    def between(self, first: Point, second: Point, halvings: int = _MOST_HALVINGS) -> list[Point]:
        """More points, where a delay might take roots across the axis and back, or one each way, within the step."""
        if first.system is None or second.system is None or not (halvings and first.is_sure and second.is_sure):
            return []
        if (middle := self.halfway(first, second)) is None:
            return []
        roots = np.array([point.beside_axis(middle.unstable) for point in (first, middle, second)])
        bend = np.abs(roots[0].real - 2 * roots[1].real + roots[2].real)
        may_cross = (bend > np.abs(roots.real).min(axis=0)) & (bend > 1e-9 * np.abs(middle.growth).max(initial=0))
        # Crossings recur each time that a lag gains a whole period, which three points might not show.
        turn = np.nan_to_num(np.abs(roots.imag)).max() * np.abs(second.system.lags - first.system.lags).max()
        if not may_cross.any() and turn < 1:
            return [middle]
        return [*self.between(first, middle, halvings - 1), middle, *self.between(middle, second, halvings - 1)]
