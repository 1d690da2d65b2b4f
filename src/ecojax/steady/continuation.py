"""Pseudo-arclength continuation of the solutions of some equations, in scaled unknowns."""

import abc
import contextlib
import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ecojax.steady.characteristic import Linearised

_SHORTEST = 1e-7
_FARTHEST, _FEW_EQUATIONS = 1e4, 30
# The step round a corner, which is longer than any that was refused on the way to it.
_ROUND_A_CORNER = 100 * _SHORTEST


class Point(NamedTuple):
    """A solution. `z` has the unknowns, with the parameters last. `growth` is `as_growth` of the eigenvalues.

    Attributes:
        system: with delays, that of which the eigenvalues are the rightmost roots.
        is_sure: false if an unstable one of those may be missing.
        path: for a cycle, the states along it, over its `period`.
    """

    z: np.ndarray
    tangent: np.ndarray
    eigenvalues: np.ndarray
    growth: np.ndarray
    noise: float
    system: Linearised | None = None
    is_sure: bool = True
    path: np.ndarray = np.zeros((0, 0))
    period: float = np.nan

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


def _solved(system: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Least squares also serves equations that repeat one another, but is slow for the many of a cycle."""
    if _FEW_EQUATIONS < len(system) == system.shape[1]:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.solve(system, sides)
    return np.linalg.lstsq(system, sides)[0]


class Equations(NamedTuple):
    """Their values at some unknowns, their slopes in all of those, and how to describe a solution given its tangent."""

    values: np.ndarray
    slopes: np.ndarray
    point: Callable[[np.ndarray], Point]


class Trace(NamedTuple):
    """The points of a curve in order, and those of its two ends past which it could not be followed."""

    points: list[Point]
    loose_ends: list[Point]


class Curve(abc.ABC):
    """A subclass gives the equations. They may repeat one another, as where a total is conserved.

    Attributes:
        moving: which unknowns may change.
        parameters: how many of the last unknowns run from 0 to 1.
        longest: the longest step.
        precision: that of a solution.
    """

    moving: np.ndarray
    parameters, longest, precision, most_points = 1, 0.01, 1e-11, 5000

    @abc.abstractmethod
    def equations(self, z: np.ndarray) -> Equations: ...

    @abc.abstractmethod
    def may_step(self, last: Point, new: Point) -> bool:
        """Return false if the step may have slipped onto another curve."""

    @abc.abstractmethod
    def has_ended(self, points: list[Point], is_stuck: bool) -> bool:
        """Return whether the last point is a natural end. If it `is_stuck`, no step from there has succeeded."""

    def correct(self, z: np.ndarray, normal: np.ndarray) -> Point | None:
        """Return the point of the curve on the plane through `z` with this normal."""
        z = z.copy()
        for _ in range(12):
            values, slopes, point = self.equations(z)
            slopes = slopes[:, self.moving]
            if not (np.isfinite(slopes).all() and np.isfinite(values).all()):
                return None
            sizes = np.abs(slopes).sum(axis=1) + np.finfo(float).tiny
            system, values = np.vstack([slopes / sizes[:, None], normal[self.moving]]), np.append(values / sizes, 0)
            sides = np.column_stack([-values, np.arange(len(system)) == len(system) - 1])
            step, way = _solved(system, sides).T
            z[self.moving] += step
            if np.abs(step).max() < self.precision * max(1, np.abs(z).max()) and np.abs(values).max() < 1e-8:
                tangent = np.zeros(z.size)
                tangent[self.moving] = way / np.linalg.norm(way)
                return point(tangent)._replace(z=z)
        return None

    def at_its_parameter(self, z: np.ndarray, which: int = -1) -> Point | None:
        return self.correct(z, np.eye(z.size)[which])

    def _next(self, last: Point, step: float) -> tuple[Point | None, bool]:
        """Return the point a step on, if it is sound; and whether it is at the end of a parameter's range."""
        guess, normal = last.z + step * max(1, np.abs(last.z[:-1]).max()) * last.tangent, last.tangent
        own = np.arange(guess.size - self.parameters, guess.size)
        edges = np.clip(guess[own], 0, 1)
        if is_ending := bool((over := edges != guess[own]).any()):
            lengths = (edges - last.z[own])[over] / last.tangent[own][over]
            guess = last.z + lengths.min() * last.tangent
            normal = np.sign(last.tangent) * (np.arange(guess.size) == own[over][np.argmin(lengths)])
        new = self.correct(guess, normal)
        if new is None or not (self.may_step(last, new) and new.tangent @ last.tangent > 0.99):
            return None, False
        is_near = np.linalg.norm(new.z - guess) <= 0.3 * np.linalg.norm(new.z - last.z) + 100 * self.precision
        return new if is_near else None, is_ending

    def follow(self, start: Point) -> Trace:
        """Go on along the tangent, to the end of a range or of the curve."""
        points, step = [start], self.longest / 8
        while len(points) < self.most_points:
            last = points[-1]
            new, is_ending = self._next(last, step)
            if new is None:
                if (step := step / 2) >= _SHORTEST:
                    continue
                if self.has_ended(points, True):
                    return Trace(points, [])
                if (new := self._round_a_corner(last)) is None:
                    break
                step, is_ending = _ROUND_A_CORNER, False
            points.append(new)
            step = min(1.5 * step, self.longest)
            is_closed = (start.z - last.z) @ (start.z - new.z) <= 0 and new.tangent @ start.tangent > 0.9
            is_far = np.abs(new.z).max() > _FARTHEST
            if is_ending or is_far or (is_closed and len(points) > 10) or self.has_ended(points, False):
                return Trace(points, [])
        return Trace(points, points[-1:])

    def trace(self, start: Point) -> Trace:
        """Follow it both ways, unless it comes back to the start."""
        points, ends = self.follow(start)
        if len(points) >= 10 and np.linalg.norm(points[-1].z - start.z) <= np.linalg.norm(points[-1].z - points[-2].z):
            return Trace(points, ends)
        back, other_ends = self.follow(start._replace(tangent=-start.tangent))
        return Trace([point._replace(tangent=-point.tangent) for point in back[:0:-1]] + points, ends + other_ends)

    def passes_through(self, points: list[Point], z: np.ndarray, which: int = -1) -> bool:
        """Return whether this curve, through these points, has that solution. `which` is the place of a parameter."""
        for before, after in itertools.pairwise(point.z for point in points):
            if (before[which] - z[which]) * (after[which] - z[which]) < 0:
                guess = before + (z[which] - before[which]) / (after[which] - before[which]) * (after - before)
                near = self.at_its_parameter(guess, which)
                if np.allclose(guess if near is None else near.z, z, rtol=1e-4, atol=1e-7):
                    return True
        return False

    def _round_a_corner(self, last: Point) -> Point | None:
        """Return the first point beyond a corner of `min`, `max` or `abs`, where the curve may even turn back."""
        step = _ROUND_A_CORNER * max(1, np.abs(last.z[:-1]).max())
        slopes, way = self.equations(last.z + step * last.tangent).slopes[:, self.moving], np.zeros(last.z.size)
        if not np.isfinite(slopes).all():
            return None
        sizes = np.abs(slopes).sum(axis=1, keepdims=True) + np.finfo(float).tiny
        way[self.moving] = np.linalg.svd(slopes / sizes)[2][-1]
        # The equations beyond the corner have that tangent, but they hold along only one half of it.
        for onwards in (way, -way):
            new = self.correct(last.z + step * onwards, onwards)
            if new is not None and new.tangent @ onwards > 0.999 and np.linalg.norm(new.z - last.z) < 1.1 * step:
                return new
        return None

    def halfway(self, first: Point, second: Point) -> Point | None:
        chord = second.z - first.z
        if np.abs(chord).max() <= 10 * self.precision:
            return None
        return self.correct(first.z + chord / 2, chord / np.linalg.norm(chord))

    def changes(self, first: Point, second: Point, side: Callable[[Point], Hashable]) -> list[tuple[Point, Point]]:
        """Return the pairs of all but equal points between which their `side` changes, by bisection."""
        if side(first) == side(second) or not (first.is_sure and second.is_sure):
            return []
        if (middle := self.halfway(first, second)) is None:
            return [(first, second)]
        return self.changes(first, middle, side) + self.changes(middle, second, side)

    def crossings(self, first: Point, second: Point) -> list[tuple[Point, Point]]:
        """Return those between which the number of unstable eigenvalues does."""
        return self.changes(first, second, lambda point: point.unstable)
