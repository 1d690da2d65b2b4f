"""The rightmost roots of the characteristic equation of a linear system with delays.

They are eigenvalues of the system's generator, collocated at Chebyshev nodes (Breda, Maset and Vermiglio 2005). A bound
on the roots to the right of a line says how many nodes find them all, and Newton's method then polishes them.
"""

import bisect
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A grid resolves the roots within a radius of its centre. These are the radii on offer, times half the longest lag.
_REACHES = [2 * 1.3**k for k in range(21)]
_LARGEST_MATRIX, _CHEAP_MATRIX = 2500, 120
# Lags this much shorter than the fastest time scale only nudge the roots, and a grid on them would be mostly rounding.
_BRIEF = 1e-5
# How far one grid serves to the left of its centre, in units of 1/lag. Rounding grows as the exponential of this.
_FIRST_STRIDE, _STRIDE = 0.5, 4.0
# Roots that decay this many times faster than any rate acts are not sought.
_FARTHEST = 20
_MOST_MOVES, _MOST_POLISHED, _NEWTON_STEPS = 60, 12, 8
# Relative to the rates: a root this near the axis may be one that a conserved total holds at zero.
_NEAR_AXIS = 1e-7


class Linearised(NamedTuple):
    """`x' = jacobian @ x + sum over k of delayed[k] @ (x(t - lags[k]) - x)`."""

    jacobian: np.ndarray
    delayed: np.ndarray
    lags: np.ndarray

    @property
    def inertia(self) -> np.ndarray:
        """The slope of the characteristic matrix at zero. With no delays it is the identity."""
        return np.eye(len(self.jacobian)) + np.tensordot(self.lags, self.delayed, 1)


class Spectrum(NamedTuple):
    """The rightmost roots, from left to right.

    Attributes:
        is_whole: whether there are no others, as when no delay lies on a feedback loop.
        is_sure: whether it has every root that is not in the left half-plane.
    """

    roots: np.ndarray
    is_whole: bool
    is_sure: bool

    def without_zeros(self, count: int) -> "Spectrum":
        """Each conserved total has a root at zero."""
        return self._replace(roots=np.sort(self.roots[np.argsort(np.abs(self.roots))[count:]]))


class _Part(NamedTuple):
    """The roots of one loop. None is missing to the right of `edge`."""

    roots: np.ndarray
    edge: float


def _nodes_for(reach: float) -> int:
    """The Chebyshev coefficients of exp(i reach s) are Bessel functions, and are below 1e-8 from this order on."""
    return int(reach + 6 * reach ** (1 / 3) + 7)


@functools.cache
def _grid(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes from 0 down to -1, their barycentric weights, and the matrix that differentiates."""
    nodes, weights = (np.cos(np.pi * np.arange(order + 1) / order) - 1) / 2, (-1.0) ** np.arange(order + 1)
    weights[[0, -1]] /= 2
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(order + 1))
    return nodes, weights, slopes - np.diag(slopes.sum(axis=1))


def _interpolation(order: int, place: float) -> np.ndarray:
    nodes, weights, _ = _grid(order)
    terms = weights / np.where(place == nodes, 1e-200, place - nodes)
    return terms / terms.sum()


class _Loop:
    """States that all act on one another, some of them with a delay."""

    def __init__(self, present: np.ndarray, delayed: np.ndarray, lags: np.ndarray) -> None:
        from scipy.linalg import matrix_balance

        strengths, (units, _) = matrix_balance(
            np.abs(present) + np.abs(delayed).sum(axis=0), permute=False, separate=True
        )
        self.present, self.delayed = (matrix * units / units[:, None] for matrix in (present, delayed))
        self.lags, self.longest, self.pace = lags, lags.max(), strengths.sum(axis=1).max()
        # Only the combinations of states that are read with a delay need a past.
        _, sizes, ways = np.linalg.svd(np.vstack(self.delayed), full_matrices=False)
        self.remembered = ways[sizes > 1e-14 * sizes[0]]

    @functools.cached_property
    def _in_modes(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The matrices in the eigenvectors of the undelayed part, where fast exchanges do not spoil the bound."""
        modes = np.linalg.eig(self.present)[1]
        if np.linalg.cond(modes) > 1e6:
            return None
        return np.linalg.solve(modes, self.present @ modes), np.linalg.solve(modes, self.delayed @ modes)

    def _is_clear(self, present: np.ndarray, delayed: np.ndarray, edge: float, radius: float) -> bool:
        """Whether every root to the right of `edge` is within `radius` of that point, by diagonal dominance."""
        own = np.diag(present) - edge
        beside = np.hypot(own.real, np.maximum(radius - np.abs(own.imag), 0))
        distances = np.where(own.real < 0, beside, np.maximum(radius - np.abs(own), 0))
        others = np.abs(present - np.diag(np.diag(present)))
        others = others + np.tensordot(np.exp(-edge * self.lags), np.abs(delayed), 1)
        try:
            # Some scaling of the states makes the diagonal dominate exactly if this is positive.
            return bool((np.linalg.solve(np.diag(distances) - others, np.ones(own.size)) > 0).all())
        except np.linalg.LinAlgError:
            return False

    def _covers(self, reach: float, centre: float, edge: float) -> bool:
        """Whether a grid about `centre` finds every root to the right of `edge`."""
        radius = 2 * reach / self.longest - abs(edge - centre)
        if radius <= 0 or (centre - edge) * self.longest > 1.01 * _STRIDE:
            return False
        if self._is_clear(self.present, self.delayed, edge, radius):
            return True
        return self._in_modes is not None and self._is_clear(*self._in_modes, edge, radius)

    def _size(self, reach: float) -> int:
        return len(self.present) + len(self.remembered) * _nodes_for(reach)

    def _reach_for(self, edge: float, largest: int) -> float | None:
        affordable = [reach for reach in _REACHES if self._size(reach) <= largest]
        first = bisect.bisect_left(affordable, True, key=lambda reach: self._covers(reach, edge, edge))
        return affordable[first] if first < len(affordable) else None

    def _estimates(self, reach: float, centre: float) -> np.ndarray:
        """The eigenvalues of the collocated generator. Those beyond the grid's reach may be artefacts."""
        order, size, kept = _nodes_for(reach), len(self.present), self.remembered
        slopes = _grid(order)[2] / self.longest
        reading = sum(
            np.kron(_interpolation(order, -lag / self.longest), np.exp(-centre * lag) * matrix @ kept.T)
            for lag, matrix in zip(self.lags, self.delayed, strict=True)
        )
        now, past = np.split(reading, [len(kept)], axis=1)
        generator = np.block(
            [
                [self.present - centre * np.eye(size) + now @ kept, past],
                [np.kron(slopes[1:, :1], kept), np.kron(slopes[1:, 1:], np.eye(len(kept)))],
            ]
        )
        return centre + np.linalg.eigvals(generator).astype(complex)

    def _resolved(self, estimates: np.ndarray, reach: float, centre: float) -> np.ndarray:
        moved = (estimates - centre) * self.longest
        return (np.abs(moved) <= 2.02 * reach) & (moved.real > -2 * _STRIDE)

    def _roots(self, reach: float, centre: float) -> np.ndarray:
        estimates = self._estimates(reach, centre)
        return estimates[self._resolved(estimates, reach, centre)]

    def _newton(self, root: complex) -> complex:
        """NaN unless it converges. It follows the null vector, so that a root shared by equal groups is no slower."""
        unit = np.eye(len(self.present))
        way = np.cos(np.arange(len(unit)) + 0.5)
        for count in range(_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                terms = np.exp(-root * self.lags)[:, None, None] * self.delayed
                matrix, slope = root * unit - self.present - terms.sum(axis=0), unit + np.tensordot(self.lags, terms, 1)
                try:
                    way = way if count else np.linalg.solve(matrix, way)
                    image = np.linalg.solve(matrix, slope @ way)
                except np.linalg.LinAlgError:
                    return root
                step = np.vdot(image, way) / np.vdot(image, image)
                root, way = root - step, image / np.abs(image).max()
            if abs(step) <= 1e-13 * abs(root) + 1e-15 * self.pace:
                return root
        return complex(np.nan)

    def _polished(self, estimates: np.ndarray, share: float, most: int = _MOST_POLISHED) -> np.ndarray:
        """Those nearest to the axis. One that would move by more than this share of the rates is left as it is."""
        upper = estimates[estimates.imag >= 0]
        for i in np.argsort(np.abs(upper.real))[:most]:
            root = self._newton(upper[i])
            if abs(root - upper[i]) <= share * (abs(root) + self.pace):
                upper[i] = root if upper[i].imag else root.real
        return np.concatenate([upper, upper[estimates[estimates.imag >= 0].imag > 0].conj()])

    def _some_roots(self) -> _Part:
        """Where no affordable grid finds all. Any that it finds to the right still prove instability.

        The bound alone proves stability if the delayed terms are weak.
        """
        guesses = np.linalg.eigvals(self.present).astype(complex)
        reaches = [reach for reach in _REACHES[:12] if self._size(reach) <= _LARGEST_MATRIX]
        roots = self._roots(reaches[-1], 0.0) if reaches else guesses[:0]
        # A mode that grows fast hardly feels the past.
        fast = np.array([self._newton(guess) for guess in guesses[guesses.real > 0]], dtype=complex)
        beyond = np.abs(fast) * self.longest > 2.02 * max(reaches, default=0)
        edge = -_NEAR_AXIS * self.pace
        is_damped = self._is_clear(self.present, self.delayed, edge, 0.0)
        return _Part(np.concatenate([self._polished(roots, 1e-6), fast[beyond]]), edge if is_damped else np.inf)

    def rightmost(self, wanted: int) -> _Part:
        """Every root that does not decay, and `wanted` of those that do if that is affordable."""
        if self.pace * self.longest < _BRIEF:
            guesses = np.linalg.eigvals(self.present + self.delayed.sum(axis=0)).astype(complex)
            return _Part(self._polished(guesses, 10 * _BRIEF, guesses.size), -np.inf)
        centre = edge = 0.0
        if (reach := self._reach_for(edge, _LARGEST_MATRIX)) is None:
            return self._some_roots()
        roots, largest = self._roots(reach, centre), max(_CHEAP_MATRIX, min(2 * self._size(reach), _LARGEST_MATRIX))
        # The grid must grow as the exponential of each move, so they start short.
        stride, slack = _FIRST_STRIDE / self.longest, 1e-6 / self.longest
        for _ in range(_MOST_MOVES):
            decaying = np.sort(roots.real[roots.real < -_NEAR_AXIS * self.pace])[::-1]
            if np.sum(decaying >= edge) >= wanted or edge <= -_FARTHEST * self.pace:
                break
            goal = max(*decaying[wanted - 1 : wanted] - slack, edge - stride, -_FARTHEST * self.pace)
            if not self._covers(reach, centre, goal):
                if (wider := self._reach_for(goal, largest)) is None:
                    if (stride := (edge - goal) / 2) < _FIRST_STRIDE / 4 / self.longest:
                        break
                    continue
                reach, centre, roots = wider, goal, self._roots(wider, goal)
            edge, stride = goal, min(2 * stride, _STRIDE / self.longest)
        # The first to decay is shown even where the bound cannot prove that it is the first.
        edge = min(edge, roots.real[roots.real < -_NEAR_AXIS * self.pace].max(initial=-np.inf) - slack)
        edge = edge if np.isfinite(edge) else centre - _NEAR_AXIS * self.pace
        return _Part(self._polished(roots[roots.real >= edge], 1e-6), edge)


def _parts(system: Linearised, wanted: int) -> Iterator[_Part]:
    """The determinant is a product over the sets of states that act on one another."""
    from scipy.sparse.csgraph import connected_components

    delayed, lags = system.delayed[system.lags > 0], system.lags[system.lags > 0]
    present = system.jacobian - delayed.sum(axis=0)
    count, labels = connected_components((present != 0) | delayed.any(axis=0), connection="strong")
    for label in range(count):
        block = np.ix_(labels == label, labels == label)
        own = delayed[:, block[0], block[1]]
        if (acts := own.any(axis=(1, 2))).any():
            yield _Loop(present[block], own[acts], lags[acts]).rightmost(wanted)
        else:
            yield _Part(np.linalg.eigvals(present[block]).astype(complex), -np.inf)


def rightmost_roots(system: Linearised, wanted: int) -> Spectrum:
    """All that do not decay, and then `wanted` more where they can be had cheaply. NaN if there is no derivative."""
    if not all(np.isfinite(part).all() for part in system):
        return Spectrum(np.full(len(system.jacobian), np.nan + 0j), True, True)
    parts = list(_parts(Linearised(*(part.astype(np.float64) for part in system)), wanted))
    roots, edges = np.sort(np.concatenate([part.roots for part in parts])), np.array([part.edge for part in parts])
    edge = edges[edges < np.inf].max(initial=-np.inf)
    if edges.max() > -np.inf:
        decaying = roots.real[roots.real < -_NEAR_AXIS * np.abs(roots).max(initial=0)]
        last = max([edge, *decaying[::-1][wanted - 1 : wanted]])
        roots = roots[roots.real >= min([last, *decaying[-1:]])]
    return Spectrum(roots, bool(edges.max() == -np.inf), bool(edges.max() < np.inf))
