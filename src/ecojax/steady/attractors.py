"""The search for cycles: from runs that keep returning, and from the edges between what runs settle on."""

import itertools
from typing import NamedTuple

import numpy as np

from ecojax.steady.continuation import Point
from ecojax.steady.equilibrium_curve import Family
from ecojax.steady.runs import orbit
from ecojax.steady.search import Search
from ecojax.steady.shooting import CycleCurve, segments, segments_in_a_turn

# A run is looked at in rounds, each of so many samples over about so many turns.
_ROUNDS, _SAMPLES, _TURNS = 12, 4000, 40
# In the logarithms of the states: a run that varies by less is at rest, and one that returns as near has a cycle.
_AT_REST, _RETURNED, _ROUGHLY_RETURNED = 1e-3, 3e-3, 0.1
_MOST_TURNS_IN_A_CYCLE, _MOST_PERIODS_IN_A_CYCLE = 8, 32
_MOST_RUNS, _MOST_EDGES, _HALVINGS = 24, 8, 20
# The share of its scale below which a state that only falls is dying out.
_DYING = 1e-8
# For a map: the periods that a run settles for, and those over which it measures the Lyapunov exponent.
_SETTLING, _MEASURING = 500, 3000
# A multiplier this near 1 belongs to a continuum of cycles, as in Lotka and Volterra's model.
_NEUTRAL = 1e-6


class Found(NamedTuple):
    curve: CycleCurve
    point: Point


class _Return(NamedTuple):
    """How near a run came to where it had been, relative to its swing; after how many samples; and from which."""

    gap: float
    samples: float
    first: int


def _best_return(logarithms: np.ndarray) -> _Return | None:
    """Look where the state that swings most rises through its middle. Return None if it does so too seldom."""
    late = logarithms[len(logarithms) // 2 :]
    swings = np.ptp(late, axis=0)
    level = logarithms[:, swings.argmax()] - (late.min(axis=0) + swings / 2)[swings.argmax()]
    if (rows := np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))).size < 3:
        return None
    shares = level[rows] / (level[rows] - level[rows + 1])
    places, returns = logarithms[rows] + shares[:, None] * np.diff(logarithms, axis=0)[rows], []
    for turns in range(1, min(_MOST_TURNS_IN_A_CYCLE + 1, rows.size)):
        gaps = np.abs(places[turns:] - places[:-turns]).max(axis=1)
        # A section of a plane is a line, on which a spiral's turns lie ever closer too.
        gaps /= [np.ptp(logarithms[i : j + 2], axis=0).max() for i, j in zip(rows, rows[turns:], strict=False)]
        k = int(np.argmin(gaps))
        # An error in the period matters least where the states move slowest.
        speeds = np.abs(np.diff(logarithms[rows[k] : rows[k + turns] + 1], axis=0)).max(axis=1)
        samples = (rows + shares)[k + turns] - (rows + shares)[k]
        returns.append(_Return(gaps[k], samples, rows[k] + int(np.argmin(speeds))))
    return next(one for one in returns if one.gap <= max(_RETURNED, 3 * min(returns).gap))


class Cycles:
    """Those of a family at one share of its name's range, where `search` has found its equilibria.

    Attributes:
        found: each cycle.
        lyapunov_exponent: for a map whose run from the initial values has no cycle, its largest; else None.
    """

    def __init__(self, search: Search, family: Family, share: float = 0.0) -> None:
        self.search, self.family, self.share = search, family, share
        self.found: list[Found] = []
        self.lyapunov_exponent: float | None = None
        self._scales, self._shares = search.survey.scales, np.full(len(family.names), share)
        self._growth = [search.growth(root.jacobian) for root in search.roots]
        if search.field.is_map:
            self._of_a_map()
        elif search.field.size > 1:
            self._of_a_flow()

    def _added(self, states: np.ndarray, period: float) -> int | None:
        """Correct a guess, and return the number of the cycle that it leads to."""
        present = states.min(axis=0) > 0
        curve = CycleCurve(self.family, present, len(states))
        if not present.any() or (point := curve.at_its_parameter(curve.unknowns(states, period, self.share))) is None:
            return None
        x = curve.states(point.z)
        repeats = [k for k in range(1, len(x)) if np.allclose(x, np.roll(x, k, axis=0), rtol=1e-5, atol=0)]
        if 1 in repeats or not (point.path >= 0).all() or not (np.abs(point.eigenvalues - 1) > _NEUTRAL).all():
            return None
        if repeats:
            share = repeats[0] / len(x)
            rows = (np.arange(len(x)) * share * len(point.path) / len(x)).astype(int)
            return self._added(x[: repeats[0]] if curve.is_map else point.path[rows], share * point.period)
        for k, old in enumerate(self.found):
            if np.allclose(old.curve.signature(old.point), curve.signature(point), rtol=1e-3, atol=1e-3):
                return k
        self.found.append(Found(curve, point))
        return len(self.found) - 1

    def _without_the_dying(self, path: np.ndarray) -> np.ndarray:
        peaks = np.array([part.max(axis=0) for part in np.array_split(path, 4)])
        return np.maximum(path, 0) * ~((peaks[3] < _DYING * self._scales) & (peaks[3] <= peaks[2] / 2))

    def _logarithms(self, path: np.ndarray) -> np.ndarray:
        """Return them for the states that last, and 0 for the others."""
        kept = self._without_the_dying(path)
        return np.where(kept[len(kept) // 2 :].all(axis=0), np.log(np.maximum(kept, 1e-300)), 0)

    def _from_return(self, path: np.ndarray, found: _Return, span: float) -> int | None:
        period, count = found.samples * span / _SAMPLES, segments_in_a_turn(self.family)
        turn = self._run(self._without_the_dying(path)[found.first], period)
        return self._added(turn[: -1 : _SAMPLES // count], period) if len(turn) > _SAMPLES else None

    def _run(self, x: np.ndarray, span: float) -> np.ndarray:
        path = np.asarray(orbit(self.search.field, x, np.linspace(0, span, _SAMPLES + 1)))
        return path[np.logical_and.accumulate(np.isfinite(path).all(axis=1))]

    def _nearest(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        return (np.abs(places - x) / (places + x + _AT_REST * self._scales)).max(axis=1)

    def _outcome(self, x: np.ndarray) -> tuple[str, int]:
        """Return what a run settles on: "rest" or "cycle", with its number; or "nothing"."""
        span, roots = self._span, np.array([root.x for root in self.search.roots]).reshape(-1, x.size)
        for number in range(_ROUNDS):
            path = self._run(x, span)
            if len(path) <= _SAMPLES or (path[-1] < -_AT_REST * self._scales).any():
                break
            x, late = np.maximum(path[-1], 0), np.maximum(path[-_SAMPLES // 4 :], 0)
            if self._nearest(x, late).max() < _AT_REST and (number or self._is_near_a_stable_root(x, roots)):
                return "rest", int(np.argmin(np.append(self._nearest(x, roots), _ROUGHLY_RETURNED)))
            for k, (_, point) in enumerate(self.found):
                reach = self._nearest(point.path[0], point.path).max()
                if not point.unstable and self._nearest(x, point.path).min() < 0.02 * reach:
                    return "cycle", k
            again = _best_return(self._logarithms(path))
            if again is None or again.samples > _SAMPLES / 6:
                span *= 4
            elif again.gap < (_RETURNED if number < _ROUNDS - 1 else _ROUGHLY_RETURNED):
                known = len(self.found)
                if (cycle := self._from_return(path, again, span)) is None:
                    break
                if self._is_kept_as_stable(cycle, known):
                    return "cycle", cycle
        return "nothing", 0

    def _is_kept_as_stable(self, cycle: int | None, known: int) -> bool:
        """Forget a new one that is unstable, since chaos passes near endless such cycles."""
        if not (is_stable := cycle is not None and not self.found[cycle].point.unstable):
            del self.found[known:]
        return is_stable

    def _is_near_a_stable_root(self, x: np.ndarray, roots: np.ndarray) -> bool:
        return any((self._growth[k].real < 0).all() for k in np.flatnonzero(self._nearest(x, roots) < _AT_REST))

    def _of_a_flow(self) -> None:
        rates = np.concatenate([[], *self._growth])
        sizes, frequencies = np.abs(rates[np.abs(rates) > 0]), rates.imag[rates.imag > 0]
        typical = np.median(frequencies if frequencies.size else sizes if sizes.size else self.search.survey.pace or 1)
        self._span = _TURNS * 2 * np.pi / typical
        departures = (x for root in self.search.roots[::-1] for x in itertools.islice(self.search.departures(root), 2))
        origins = list(itertools.islice(itertools.chain(self.search.origins(), departures), _MOST_RUNS))
        outcomes = list(map(self._outcome, origins))
        # Only what runs spiral onto is likely to have a cycle for the edge of its basin.
        centres = {("cycle", k): point.path[0] for k, (_, point) in enumerate(self.found) if not point.unstable}
        for k, (root, growth) in enumerate(zip(self.search.roots, self._growth, strict=True)):
            centres |= {("rest", k): root.x} if (growth.real < 0).all() and growth.imag.any() else {}
        others = {outcome: x for x, outcome in zip(origins, outcomes, strict=True) if x.all()} | centres
        edges = ((one, other) for one in centres for other in others if other not in centres or other < one)
        for one, other in itertools.islice(edges, _MOST_EDGES):
            self._along_the_edge(centres[one], one, others[other])

    def _along_the_edge(self, inside: np.ndarray, outcome: tuple[str, int], outside: np.ndarray) -> None:
        """Bisect onto the edge of a basin. A run from there stays for a while by the unstable orbit that it holds."""
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self._outcome(middle) == outcome else (inside, middle)
        first, second = self._run(inside, self._span), self._run(outside, self._span)
        size = min(len(first), len(second))
        together = np.abs(first[:size] - second[:size]) <= _ROUGHLY_RETURNED * np.ptp(first, axis=0)
        path = first[:size][np.logical_and.accumulate(together.all(axis=1))]
        if len(path) > 8 and (again := _best_return(self._logarithms(path))) and again.gap < _ROUGHLY_RETURNED:
            self._from_return(path, again, self._span)

    def _iterates(self, x: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        """Return a map's states after each period until it fails, and the mean rate at which disturbances grow."""
        path, way, growth = [x], self._scales * (x > 0) * np.cos(np.arange(x.size)), 0.0
        for _ in range(count):
            found = segments(self.family, path[-1][None], 0.0, self._shares)
            way = found.slopes[0, : x.size, : x.size] @ way
            if not (np.isfinite(found.ends).all() and 0 < (size := np.linalg.norm(way / self._scales)) < np.inf):
                return np.array(path), np.nan
            path.append(np.maximum(found.ends[0, : x.size], 0))
            way, growth = way / size, growth + np.log(size) / found.period[0]
        return np.array(path), growth / count

    def _settles_on_a_cycle(self, path: np.ndarray) -> bool:
        if len(path) <= 4 * _MOST_PERIODS_IN_A_CYCLE:
            return False
        logarithms = self._logarithms(path)
        for count in range(2, _MOST_PERIODS_IN_A_CYCLE + 1):
            if (
                np.abs(logarithms[-1] - logarithms[-1 - count]).max()
                < _ROUGHLY_RETURNED * np.ptp(logarithms, axis=0).max()
            ):
                known = len(self.found)
                if self._is_kept_as_stable(self._added(self._without_the_dying(path)[-count:], 0.0), known):
                    return True
        return False

    def _of_a_map(self) -> None:
        roots = zip(self.search.roots, self._growth, strict=True)
        if not all((growth.real > root.blur).any() for root, growth in roots):
            return
        origins = self.search.origins()
        # An absent state would keep the run from the initial values on a smaller face.
        for number, x in enumerate(origins[len(origins) > 1 and not origins[0].all() :]):
            path = self._iterates(x, _SETTLING)[0]
            if self._settles_on_a_cycle(path) or number or len(path) <= _SETTLING:
                continue
            path, exponent = self._iterates(path[-1], _MEASURING)
            is_bounded = path[_MEASURING // 2 :].max(initial=0) < 10 * path[: _MEASURING // 2].max()
            if np.isfinite(exponent) and is_bounded and not self._settles_on_a_cycle(path):
                self.lyapunov_exponent = float(exponent)
