"""Pseudo-arclength continuation of equilibria on one face of the orthant."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.simulation.kernels import compiled
from ecojax.steady.characteristic import Linearised, rightmost_roots
from ecojax.steady.field import Field
from ecojax.steady.stability import as_growth, count_of, free_eigenvalues
from ecojax.steady.transit import surplus

_LONGEST, _SHORTEST = 0.01, 1e-7
_MOST_POINTS = 5000
_FARTHEST = 1e4
_MOST_HALVINGS = 8
# The step round a corner, which is longer than any that was refused on the way to it.
_ROUND_A_CORNER = 100 * _SHORTEST


class Point(NamedTuple):
    """`z` is the states then the parameter, all scaled. `growth` is the eigenvalues, as `as_growth` gives them.

    With delays they are the rightmost roots of the `system`. Unless it `is_sure`, an unstable one may be missing.
    """

    z: np.ndarray
    tangent: np.ndarray
    eigenvalues: np.ndarray
    growth: np.ndarray
    noise: float
    system: Linearised | None = None
    is_sure: bool = True

    @property
    def unstable(self) -> int:
        """A multiplier that overflows leaves NaN, and counts as one."""
        if np.isnan(self.growth).any() and self.system is None:
            return 1
        return int(np.sum(self.growth.real > max(1e-12 * np.abs(self.growth).max(initial=0), self.noise)))

    def beside_axis(self, unstable: int) -> np.ndarray:
        """The two roots that would cross next, leftwards and rightwards, if so many were unstable. NaN for none."""
        ranked = np.concatenate([[np.nan], np.sort(self.growth)[::-1], np.full(unstable + 1, np.nan)])
        return ranked[unstable : unstable + 2]


@compiled
def _equations(field: Field, name: str, conserved: np.ndarray, point: np.ndarray) -> Array:
    """The rates and the conserved totals' errors, in a first column, beside their Jacobian."""

    def values(point: Array) -> Array:
        varied = field.varied(**{name: point[-1]})
        rates = varied.rates(point[:-1])
        return jnp.concatenate([rates, conserved @ surplus(varied, point[:-1])]) if len(conserved) else rates

    slopes, at_point = jax.jacfwd(lambda point: (values(point),) * 2, has_aux=True)(jnp.asarray(point))
    return jnp.column_stack([at_point, slopes])


@compiled
def _delayed_part(field: Field, name: str, point: np.ndarray) -> tuple[Array, Array]:
    varied = field.varied(**{name: point[-1]})
    return varied.delayed_slopes(varied.rates_after, jnp.asarray(point[:-1])), varied.lags()


class Curve:
    """The equilibria in which the states `present` may differ from zero, as the parameter goes from 0 to 1."""

    def __init__(
        self, field: Field, name: str, span: Any, conserved: Any, scales: np.ndarray, present: np.ndarray
    ) -> None:
        self.evaluate = functools.partial(_equations, jax.device_put(field), name, conserved)
        self.delayed_part = functools.partial(_delayed_part, jax.device_put(field), name) if field.has_delays else None
        self.conserved, self.present = conserved, present
        self.is_map, self.noise = field.is_map, field.noise
        self.unit, self.origin = np.append(scales, span[1] - span[0]), np.append(0 * scales, span[0])
        self.moving = np.append(present, True)
        self.rows = np.concatenate([present, conserved.any(axis=1)])

    def unscaled(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * z

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.evaluate(self.unscaled(z)))[: z.size - 1, 1:-1]

    def correct(self, z: np.ndarray, normal: np.ndarray) -> Point | None:
        """The point of the curve on the plane through `z` with this normal."""
        z = z.copy()
        for _ in range(12):
            table = np.asarray(self.evaluate(self.unscaled(z)))
            slopes = (table[:, 1:] * self.unit)[np.ix_(self.rows, self.moving)]
            if not (np.isfinite(slopes).all() and np.isfinite(table[self.rows, 0]).all()):
                return None
            sizes = np.abs(slopes).sum(axis=1) + np.finfo(float).tiny
            system, values = (
                np.vstack([slopes / sizes[:, None], normal[self.moving]]),
                np.append(table[self.rows, 0] / sizes, 0),
            )
            step, way = np.linalg.lstsq(system, np.column_stack([-values, np.arange(len(system)) == len(system) - 1]))[
                0
            ].T
            z[self.moving] += step
            if np.abs(step).max() < 1e-11 * max(1, np.abs(z).max()) and np.abs(values).max() < 1e-8:
                tangent = np.zeros(z.size)
                tangent[self.moving] = way / np.linalg.norm(way)
                return self._judged(z, tangent, table[: z.size - 1, 1:-1])
        return None

    def _judged(self, z: np.ndarray, tangent: np.ndarray, jacobian: np.ndarray) -> Point:
        if self.delayed_part is None:
            eigenvalues = free_eigenvalues(jacobian, self.conserved) + self.is_map
            return Point(z, tangent, eigenvalues, as_growth(eigenvalues, self.is_map), self.noise)
        system = Linearised(jacobian, *map(np.asarray, self.delayed_part(self.unscaled(z))))
        spectrum = rightmost_roots(system, 1).without_zeros(count_of(self.conserved))
        return Point(z, tangent, spectrum.roots, spectrum.roots, self.noise, system, spectrum.is_sure)

    def follow(self, start: Point) -> tuple[list[Point], bool]:
        """On along the tangent, to the end of the range or of the face. Also says whether it got to either."""
        points, step = [start], _LONGEST / 8
        along = np.arange(start.z.size) == start.z.size - 1
        while len(points) < _MOST_POINTS:
            last = points[-1]
            guess = last.z + step * max(1, np.abs(last.z[:-1]).max()) * last.tangent
            edge = np.clip(guess[-1], 0, 1)
            ending = edge != guess[-1]
            if ending:
                guess = last.z + (edge - last.z[-1]) / last.tangent[-1] * last.tangent
            new = self.correct(guess, along * np.sign(last.tangent[-1]) if ending else last.tangent)
            # No state may fall by more than half in a step, so the curve cannot slip onto a smaller face.
            sound = new is not None and (new.z[:-1] >= 0.5 * last.z[:-1]).all() and new.tangent @ last.tangent > 0.99
            if new is None or not sound or np.linalg.norm(new.z - guess) > 0.3 * np.linalg.norm(new.z - last.z) + 1e-9:
                step /= 2
                if step >= _SHORTEST:
                    continue
                if last.z[:-1][self.present].min(initial=1) < 1e-4:
                    return points, True
                if (new := self._round_a_corner(last)) is None:
                    return points, False
                step, ending = _ROUND_A_CORNER, False
            points.append(new)
            step = min(1.5 * step, _LONGEST)
            closed = (
                len(points) > 10 and (start.z - last.z) @ (start.z - new.z) <= 0 and new.tangent @ start.tangent > 0.9
            )
            if ending or closed or np.abs(new.z).max() > _FARTHEST:
                return points, True
        return points, False

    def _round_a_corner(self, last: Point) -> Point | None:
        """Return the first point beyond a corner of `min`, `max` or `abs`, where the curve may even turn back."""
        step = _ROUND_A_CORNER * max(1, np.abs(last.z[:-1]).max())
        table = np.asarray(self.evaluate(self.unscaled(last.z + step * last.tangent)))
        slopes, way = (table[:, 1:] * self.unit)[np.ix_(self.rows, self.moving)], np.zeros(last.z.size)
        if not np.isfinite(slopes).all():
            return None
        way[self.moving] = np.linalg.svd(slopes / (np.abs(slopes).sum(axis=1, keepdims=True) + np.finfo(float).tiny))[
            2
        ][-1]
        # The equations beyond the corner have that tangent, but they hold along only one half of it.
        for onwards in (way, -way):
            new = self.correct(last.z + step * onwards, onwards)
            if new is not None and new.tangent @ onwards > 0.999 and np.linalg.norm(new.z - last.z) < 1.1 * step:
                return new
        return None

    def is_a_corner(self, before: Point, after: Point, others: list[Point]) -> bool:
        """Return whether the Jacobian jumps between two points that are all but equal. `others` show its usual size."""
        points, scales = (before, after, *others), self.unit[:-1]
        jacobians = np.nan_to_num([self.jacobian(point.z) * scales / scales[:, None] for point in points])
        sizes = np.abs(jacobians).max(axis=0)
        return bool((np.abs(jacobians[0] - jacobians[1]) > 1e-2 * sizes + 1e-6 * sizes.max()).any())

    def _halfway(self, first: Point, second: Point) -> Point | None:
        chord = second.z - first.z
        return self.correct(first.z + chord / 2, chord / np.linalg.norm(chord)) if np.abs(chord).max() > 1e-10 else None

    def between(self, first: Point, second: Point, halvings: int = _MOST_HALVINGS) -> list[Point]:
        """More points, where a delay might take roots across the axis and back, or one each way, within the step."""
        if first.system is None or second.system is None or not (halvings and first.is_sure and second.is_sure):
            return []
        if (middle := self._halfway(first, second)) is None:
            return []
        roots = np.array([point.beside_axis(middle.unstable) for point in (first, middle, second)])
        bend = np.abs(roots[0].real - 2 * roots[1].real + roots[2].real)
        may_cross = (bend > np.abs(roots.real).min(axis=0)) & (bend > 1e-9 * np.abs(middle.growth).max(initial=0))
        # Crossings recur each time that a lag gains a whole period, which three points might not show.
        turn = np.nan_to_num(np.abs(roots.imag)).max() * np.abs(second.system.lags - first.system.lags).max()
        if not may_cross.any() and turn < 1:
            return [middle]
        return [*self.between(first, middle, halvings - 1), middle, *self.between(middle, second, halvings - 1)]

    def crossings(self, first: Point, second: Point) -> list[tuple[Point, Point]]:
        """The pairs of all but equal points between which the number of unstable eigenvalues changes."""
        if first.unstable == second.unstable or not (first.is_sure and second.is_sure):
            return []
        middle = self._halfway(first, second)
        return [(first, second)] if middle is None else self.crossings(first, middle) + self.crossings(middle, second)
