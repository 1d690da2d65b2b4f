"""Cycles by multiple shooting: limit cycles of constant rates, and orbits over several periods of a map."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.named import Named
from ecojax.runtime.kernels import kernel
from ecojax.steady.continuation import Curve, Equations, Point
from ecojax.steady.equilibrium_curve import Family, at_values
from ecojax.steady.field import Field, all_states
from ecojax.steady.period import changing_pulses
from ecojax.steady.stability import as_growth, free_eigenvalues
from ecojax.steady.transit import surplus

# Each Newton step factorises a dense matrix over all segments' states.
MOST_STATES = 20
# The relative swing at which a cycle starts from the orbit that it branches off, and ends on another.
FIRST_SWING = 3e-3
_AT_ONCE, _SAMPLES, _SAMPLES_OF_A_PERIOD = 16, 64, 256
_NOISE = 1e-8
# As shares of a state's scale: the integrator's floor, and the peak of a state that is leaving the cycle.
_DEEPEST, _FADED = 1e-26, 1e-7
# Near a homoclinic orbit the parameter moves by less than this share of its range as the period grows by a factor of e.
_STANDSTILL, _LONGEST_PERIOD = 1e-4, 300


@dataclasses.dataclass(frozen=True)
class Cycle:
    """A limit cycle; or with seasons or pulses, an orbit that repeats only after several of their periods.

    Attributes:
        period: the time after which it repeats.
        multipliers: the factors by which that time multiplies small disturbances, the largest first. That of a shift
            along a limit cycle is 1, and is left out.
        stable: whether all of them are less than 1 in size.
        least: the least value of each state, by name; NaN for a counter.
        most: likewise, the greatest.
        state: one point of it, from which `simulate` would follow it.
    """

    period: float
    multipliers: np.ndarray
    stable: bool
    least: Named
    most: Named
    state: Named


class Segments(NamedTuple):
    """For each: the states along it, and its last states and the totals' errors with their slopes.

    The slopes are in its first states, its length and the names. A map's segments are one `period` long.
    """

    paths: np.ndarray
    ends: np.ndarray
    slopes: np.ndarray
    period: np.ndarray


@kernel
def _segments(field: Field, conserved: Array, points: Array, count: Array, *names: str) -> tuple[Array, ...]:
    shares = np.linspace(0, 1, (_SAMPLES_OF_A_PERIOD if field.is_map else _SAMPLES) + 1)
    # A state is at its least or greatest just after a pulse.
    shares = np.insert(shares, 1, 1e-9) if changing_pulses(field.problem) else shares

    def run(point: Array) -> tuple[Array, tuple[Array, ...]]:
        x, length, varied = point[: field.size], point[field.size], at_values(field, names, point[field.size + 1 :])
        if field.kind == "discrete":
            path = jnp.stack([x, varied.image(x)])
        else:
            path = varied.course(x, shares) if field.is_map else varied.flow(x, shares, length)
        end = jnp.concatenate([path[-1], conserved @ surplus(varied, x)])
        return end, (path[:-1], end, varied.period().length if field.is_map else length)

    @jax.jit
    def segment(point: Array) -> tuple[Array, ...]:
        slopes, (path, end, period) = jax.jacfwd(run, has_aux=True)(point)
        return path, end, slopes, period

    def fill(i: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(whole.at[i].set(part) for whole, part in zip(found, segment(points[i]), strict=True))

    blank = tuple(jnp.zeros((len(points), *part.shape)) for part in jax.eval_shape(segment, points[0]))
    return jax.lax.fori_loop(0, count, fill, blank)


def segments(family: Family, starts: np.ndarray, length: float, shares: np.ndarray) -> Segments:
    """Return those from each row of states, at these shares of the names' ranges."""
    rest, found = np.append(length, family.values(shares)), []
    for rows in np.split(starts, range(_AT_ONCE, len(starts), _AT_ONCE)):
        points = np.column_stack([np.resize(rows, (_AT_ONCE, rows.shape[1])), np.tile(rest, (_AT_ONCE, 1))])
        parts = _segments(family.field, family.conserved, points, np.int64(len(rows)), *family.names)
        found.append([part[: len(rows)] for part in parts])
    return Segments(*map(np.concatenate, zip(*found, strict=True)))


def segments_in_a_turn(family: Family) -> int:
    return 16 if family.scales.size <= 4 else 8


def _top(values: np.ndarray) -> np.ndarray:
    """Return the greatest of each column of a smooth cycle, from the parabola through its three highest samples."""
    before, top, after = np.take_along_axis(values, (values.argmax(axis=0) + np.c_[-1:2]) % len(values), axis=0)
    bend = 2 * top - before - after
    return top + (after - before) ** 2 / (8 * np.where(bend > 0, bend, np.inf))


class CycleCurve(Curve):
    """The cycles of `count` segments in which the states `present` differ from zero.

    The unknowns are the logarithms of those states where each segment begins, so that a deep trough is as exact as a
    peak; then that of the period; and last the name's share. A map has no unknown period, nor a family with no name a
    share, and those stay at 0.
    """

    longest, precision, most_points = 0.03, 1e-8, 800

    def __init__(self, family: Family, present: np.ndarray, count: int) -> None:
        self.family, self.present, self.count, self.is_map = family, present, count, family.field.is_map
        self.moving = np.append([True] * count * present.sum(), [not self.is_map, True])
        # Steps grow with the size of the unknowns, which must not depend on the unit of time.
        self._pace = family.pace or 1.0

    def unknowns(self, states: np.ndarray, period: float, share: float) -> np.ndarray:
        """Return them for a row of states at the beginning of each segment."""
        logarithms = np.log(states[:, self.present] / self.family.scales[self.present])
        return np.append(logarithms / self.count**0.5, [0 if self.is_map else np.log(period * self._pace), share])

    def states(self, z: np.ndarray) -> np.ndarray:
        found = np.zeros((self.count, self.present.size))
        found[:, self.present] = np.exp(z[:-2].reshape(self.count, -1) * self.count**0.5)
        return found * self.family.scales

    def segments(self, z: np.ndarray) -> Segments:
        length = np.exp(z[-2]) / (self._pace * self.count)
        return segments(self.family, self.states(z), length, z[-1:][: len(self.family.names)])

    @np.errstate(all="ignore")
    def equations(self, z: np.ndarray) -> Equations:
        """Each segment must end where the next begins. A step keeps the totals, and makes no shift along the cycle."""
        size, count, on, root = self.present.size, self.count, np.flatnonzero(self.present), self.count**0.5
        x, found = self.states(z), self.segments(z)
        widths = np.append(np.ptp(self.family.spans, axis=1), 0)[0]
        by_rest = np.concatenate([found.slopes[:, :, size:], 0 * found.slopes[:, :, :1]], axis=2)[:, :, :2]
        by_rest *= [found.period[0], widths]
        by_states, ends = found.slopes[:, :, on] * x[:, None, on] * root, found.ends[:, on, None]
        blocks = np.einsum("ij,ikl->ikjl", np.eye(count), by_states[:, on] / ends).reshape(z.size - 2, -1)
        blocks -= root * np.roll(np.eye(z.size - 2), on.size, axis=1)
        speeds = (by_rest[:, on] / ends).reshape(-1, 2)
        totals = size + np.flatnonzero(self.family.conserved.any(axis=1))
        keeping = np.pad(by_states[0, totals], ((0, 0), (0, z.size - 2 - on.size)))
        phase = np.append(np.roll(speeds[:, 0], on.size), [0, 0])[None][: not self.is_map]
        slopes = np.vstack([np.hstack([blocks, speeds]), np.hstack([keeping, by_rest[0, totals]]), phase])
        gaps = np.log(ends[:, :, 0] / np.roll(x, -1, axis=0)[:, on]).ravel()
        values = np.concatenate([gaps, found.ends[0, totals], np.zeros(len(phase))])
        return Equations(values, slopes, functools.partial(self._point, z, found))

    def relative_slopes(self, z: np.ndarray, found: Segments) -> np.ndarray:
        """Return each segment's Jacobian, with the present states measured against their own values."""
        size, units = self.present.size, np.where(self.present, self.states(z), self.family.scales)
        return found.slopes[:, :size, :size] * units[:, None] / np.roll(units, -1, axis=0)[:, :, None]

    @np.errstate(all="ignore")
    def _point(self, z: np.ndarray, found: Segments, tangent: np.ndarray) -> Point:
        size, units = self.present.size, np.where(self.present, self.states(z)[0], self.family.scales)
        monodromy = functools.reduce(lambda product, own: own @ product, self.relative_slopes(z, found))
        neutral = np.vstack([self.family.conserved * units, found.slopes[-1, :size, size] / units])
        neutral /= np.linalg.norm(neutral, axis=1, keepdims=True) + np.finfo(float).tiny
        multipliers = free_eigenvalues(monodromy, neutral)
        multipliers = multipliers[np.argsort(-np.abs(multipliers), kind="stable")]
        path = found.paths.reshape(-1, size) * self.present
        return Point(
            z, tangent, multipliers, as_growth(multipliers, True), _NOISE, path=path, period=found.period.sum()
        )

    def swing(self, z: np.ndarray) -> np.ndarray:
        """Return how it differs from itself half a period on. That is 0 on an orbit that it has branched off."""
        logarithms = z[:-2].reshape(self.count, -1) * self.count**0.5
        return (logarithms - np.roll(logarithms, self.count // 2, axis=0)).ravel() / 2

    def may_step(self, last: Point, new: Point) -> bool:
        before, after = self.swing(last.z), self.swing(new.z)
        return bool(after @ before >= 0.4 * before @ before)

    def is_endless(self, points: list[Point]) -> bool:
        """Return whether the period grows without bound at the last point."""
        last, lengthening = points[-1], points[-1].period / min(point.period for point in points)
        stands = abs(last.tangent[-1]) < _STANDSTILL * abs(last.tangent[-2])
        return not self.is_map and (lengthening > _LONGEST_PERIOD or (stands and lengthening > 2))

    def is_too_deep(self, point: Point) -> bool:
        """Return whether a state falls below 0, or below what the integrator can follow."""
        return bool((point.path / self.family.scales)[:, self.present].min() < _DEEPEST)

    def has_ended(self, points: list[Point], is_stuck: bool) -> bool:
        path = (points[-1].path / self.family.scales)[:, self.present]
        is_leaving = self.is_too_deep(points[-1]) or path.max(axis=0).min() < _FADED or (is_stuck and path.min() < 1e-4)
        swings = [np.abs(self.swing(point.z)).max() for point in points[-2:]]
        return bool(is_leaving or swings[-1] < min(swings[0], FIRST_SWING) or self.is_endless(points))

    def _sampled_ranges(self, point: Point) -> np.ndarray:
        if changing_pulses(self.family.field.problem) or not (point.path[:, self.present] > 0).all():
            return np.stack([point.path.min(axis=0), point.path.max(axis=0)])
        logarithms = np.log(np.where(self.present, point.path, 1))
        return self.present * np.exp([-_top(-logarithms), _top(logarithms)])

    def ranges(self, point: Point) -> np.ndarray:
        """Return a row with the least value of each state, and one with the greatest."""
        if self.is_map:
            return self._sampled_ranges(point)
        # A sharp peak needs a closer look between the samples beside it.
        size, signs = self.present.size, np.repeat([-1, 1], self.present.size)
        before = np.append(point.path.argmin(axis=0), point.path.argmax(axis=0)) - 1
        length, shares = 2 * point.period / len(point.path), point.z[-1:][: len(self.family.names)]
        paths = segments(self.family, point.path[before], length, shares).paths
        closer = signs * paths[np.arange(2 * size), :, np.tile(np.arange(size), 2)].T
        is_inside = ~np.isin(closer.argmax(axis=0), (0, len(closer) - 1))
        return (signs * np.where(is_inside, _top(closer), closer.max(axis=0))).reshape(2, size) * self.present

    def cycle(self, point: Point) -> Cycle:
        least, most, state = (all_states(self.family.field, x) for x in (*self.ranges(point), point.path[0]))
        return Cycle(float(point.period), point.eigenvalues, not point.unstable, least, most, state)

    def signature(self, point: Point) -> np.ndarray:
        """Return numbers that tell one cycle from another, wherever on it the first segment begins."""
        sizes = self._sampled_ranges(point).ravel() / np.tile(self.family.scales, 2)
        return np.append(np.log(np.maximum(sizes, _DEEPEST)), [np.log(point.period), point.z[-1]])
