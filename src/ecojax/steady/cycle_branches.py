"""The branches of cycles that begin at Hopf points and period doublings, and the points at which they change."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecojax.steady.attractors import Found
from ecojax.steady.continuation import Point, Trace
from ecojax.steady.equilibrium_curve import Family
from ecojax.steady.hopf import critical_mode
from ecojax.steady.shooting import FIRST_SWING, CycleCurve, segments_in_a_turn
from ecojax.steady.stability import is_complex

# Doublings may go on for ever, so cycles of more than this many turns or periods are not followed.
_MOST_TURNS, _MOST_PERIODS = 2, 4
# Only a multiplier that ends this near the unit circle has crossed it. Near a homoclinic orbit the others are rounding.
_ON_THE_CIRCLE = 1e-3


class Change(NamedTuple):
    kind: str
    curve: CycleCurve
    point: Point


def _kind(point: Point, has_turned: bool) -> str:
    critical = min(point.eigenvalues, key=lambda multiplier: abs(abs(multiplier) - 1))
    if not abs(abs(critical) - 1) < _ON_THE_CIRCLE:
        return ""
    if is_complex(critical) or critical.real < 0:
        return "neimark-sacker" if is_complex(critical) else "period-doubling"
    return "fold of cycles" if has_turned else "branch point of cycles"


class CycleAtlas:
    """The branches and changes found so far, over the range of a family's one name.

    Attributes:
        loose_ends: the shares of the range past which a branch could not be followed.
        endless: those at which a period grows without bound.
    """

    def __init__(self, family: Family) -> None:
        self.family = family
        self.traced: list[tuple[CycleCurve, list[Point]]] = []
        self.changes: list[Change] = []
        self.loose_ends: list[float] = []
        self.endless: list[float] = []
        self._signatures: list[np.ndarray] = []

    def _covers(self, curve: CycleCurve, point: Point) -> bool:
        own, swing = curve.signature(point), np.abs(curve.swing(point.z)).max()
        for line in self._signatures:
            chords, offsets = np.diff(line, axis=0), own - line[:-1]
            along = np.clip(np.sum(offsets * chords, axis=1) / (np.sum(chords**2, axis=1) + 1e-300), 0, 1)
            if (np.abs(offsets - along[:, None] * chords).max(axis=1) < 0.01 * swing + 3 * FIRST_SWING).any():
                return True
        return False

    def _branch_off(self, curve: CycleCurve, z: np.ndarray, way: np.ndarray) -> None:
        """Follow the cycles that leave an orbit in a way that is given relative to its states, for each segment."""
        way = np.append(way / np.abs(way).max(), [0, 0]) / curve.count**0.5
        start = curve.correct(z + FIRST_SWING * way, way)
        if start is None:
            self.loose_ends.append(z[-1])
        elif 0 < start.z[-1] < 1 and not self._covers(curve, start):
            self._record(curve, curve.follow(start))

    def from_hopf(self, z: np.ndarray, present: np.ndarray) -> None:
        if (mode := critical_mode(self.family, z, present)) is not None:
            curve = CycleCurve(self.family, present, count := segments_in_a_turn(self.family))
            states = np.tile(z[:-1] * self.family.scales, (count, 1))
            way = np.outer(np.exp(2j * np.pi * np.arange(count) / count), mode.right).real
            self._branch_off(curve, curve.unknowns(states, 2 * np.pi / mode.frequency, z[-1]), way)

    def from_doubling(self, states: np.ndarray, period: float, share: float) -> None:
        """Follow the cycles of twice the period of the orbit that has these rows of states."""
        present = states[0] > 0
        if len(states) * 2 > (
            _MOST_PERIODS if self.family.field.is_map else _MOST_TURNS * segments_in_a_turn(self.family)
        ):
            return
        single, double = (CycleCurve(self.family, present, k * len(states)) for k in (1, 2))
        z = single.unknowns(states, period, share)
        slopes = single.relative_slopes(z, single.segments(z))[:, present][:, :, present]
        multipliers, ways = np.linalg.eig(functools.reduce(lambda product, own: own @ product, slopes))
        if np.abs(multipliers + 1).min(initial=1) < _ON_THE_CIRCLE:
            first = ways[:, np.argmin(np.abs(multipliers + 1))].real
            way = np.array(list(itertools.accumulate(slopes[:-1], lambda way, own: own @ way, initial=first)))
            self._branch_off(double, double.unknowns(np.tile(states, (2, 1)), 2 * period, share), np.append(way, -way))

    def from_cycle(self, found: Found) -> None:
        if not self._covers(*found):
            self._record(found.curve, found.curve.trace(found.point))

    def _changes(self, curve: CycleCurve, first: Point, second: Point) -> Iterator[tuple[str, Point, Point]]:
        # Where it branches off, a multiplier is 1 within its error.
        if min(np.abs(curve.swing(point.z)).max() for point in (first, second)) > FIRST_SWING:
            for before, after in curve.crossings(first, second):
                yield _kind(before, first.tangent[-1] * second.tangent[-1] < 0), before, after

    def _record(self, curve: CycleCurve, trace: Trace) -> None:
        points, known = trace.points[:1], len(self.changes)
        for first, second in itertools.pairwise(trace.points):
            for kind, before, after in self._changes(curve, first, second):
                self.changes += [Change(kind, curve, before)] * bool(kind)
                points += [before, after]
            points.append(second)
        self.traced.append((curve, points))
        self._signatures.append(np.array([curve.signature(point) for point in points + points[-1:]]))
        self.loose_ends += [point.z[-1] for point in (*trace.loose_ends, *filter(curve.is_too_deep, points))]
        self.endless += [ends[-1].z[-1] for ends in (points, points[::-1]) if curve.is_endless(ends)]
        for kind, _, point in self.changes[known:]:
            if kind == "period-doubling":
                self.from_doubling(curve.states(point.z), point.period, point.z[-1])
