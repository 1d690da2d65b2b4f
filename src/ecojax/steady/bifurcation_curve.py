"""The curve of one kind of bifurcation of equilibria, as two parameters change."""

import itertools
from collections.abc import Callable

import numpy as np

from ecojax.steady.continuation import Equations, Point
from ecojax.steady.equilibrium_curve import EquilibriumCurve, Family
from ecojax.steady.hopf import first_lyapunov_coefficient
from ecojax.steady.stability import free_eigenvalues

_STEP = 1e-5
# A Lyapunov coefficient also changes its sign through infinity, where a third eigenvalue is 0.
_THROUGH_ZERO = 1e-4
# As shares of the scales, how near to a face a curve is followed.
_FADED = 1e-8


def _nearest_zero(values: np.ndarray) -> float:
    return float(values[np.argmin(np.abs(values))].real) if values.size else np.nan


class CriticalCurve(EquilibriumCurve):
    """The equilibria at which a test of the eigenvalues is zero. It is the determinant for a fold."""

    parameters, precision = 2, 1e-9

    def __init__(self, family: Family, present: np.ndarray, kind: str) -> None:
        super().__init__(family, present)
        self.kind = kind

    def _eigenvalues(self, z: np.ndarray) -> np.ndarray:
        """Return those of the Jacobian, which for a map are the multipliers less 1. A fold lies within its face."""
        family, own = self.family, self.present if self.kind == "fold" else np.ones(self.size, dtype=bool)
        totals = (family.conserved * family.scales)[:, own]
        strengths, ways = np.linalg.svd(totals, full_matrices=False)[1:]
        return free_eigenvalues(
            family.jacobian(z)[np.ix_(own, own)], ways[strengths > 1e-12 * strengths.max(initial=0)]
        )

    def _pair(self, z: np.ndarray) -> tuple[float, float]:
        """Return the test for the pair that is nearest to oscillating with no growth, and its squared frequency."""
        rates = self._eigenvalues(z)
        one, other = (rates[places] for places in np.triu_indices(rates.size, 1))
        tests = one + other + one * other * self.family.field.is_map
        if not (tests := np.where(np.abs(tests.imag) <= 1e-9 * np.abs(one), tests, np.inf)).size:
            return np.nan, np.nan
        k = np.argmin(np.abs(tests))
        return tests[k].real, -(((one[k] - other[k]) / 2) ** 2).real

    def _test(self, z: np.ndarray) -> float:
        if self.kind in ("hopf", "neimark-sacker"):
            return self._pair(z)[0]
        rates = self._eigenvalues(z)
        if self.kind == "fold":
            return float(np.prod(rates / (self.family.pace or 1)).real)
        return _nearest_zero(rates + 2 * (self.kind == "period-doubling"))

    def equations(self, z: np.ndarray) -> Equations:
        """The test's slopes come from differences. They steer Newton's method, and leave its root as it is."""
        values, slopes, point = super().equations(z)
        steps, gradient = _STEP * np.append(z[: self.size], [1, 1]), np.zeros(z.size)
        for k, way in zip(np.flatnonzero(self.moving), np.diag(steps)[self.moving], strict=True):
            # A name's range may end where the model does.
            lower, upper = (z + sign * way * (k < self.size or 0 <= z[k] + sign * _STEP <= 1) for sign in (-1, 1))
            gradient[k] = (self._test(upper) - self._test(lower)) / (upper[k] - lower[k] or np.nan)
        return Equations(np.append(values, self._test(z)), np.vstack([slopes, gradient]), point)

    def _oscillates(self, point: Point) -> bool:
        return self.kind not in ("hopf", "neimark-sacker") or self._pair(point.z)[1] > 0

    def has_ended(self, points: list[Point], is_stuck: bool) -> bool:
        has_faded = points[-1].z[: self.size][self.present].min(initial=1) < _FADED
        return has_faded or super().has_ended(points, is_stuck) or not self._oscillates(points[-1])

    def _coefficient(self, point: Point) -> float:
        return first_lyapunov_coefficient(self.family, point.z, self.present)

    def _has_another_unstable(self, point: Point) -> bool:
        """Return the sign of the product of all eigenvalues but the one that is 0 at a fold."""
        rates = self._eigenvalues(point.z)
        return bool(np.poly(rates / (self.family.pace or 1))[-2].real < 0)

    def _special(self, first: Point, second: Point) -> list[tuple[str, Point]]:
        def where(kind: str, side: Callable[[Point], bool]) -> list[tuple[str, Point]]:
            return [(kind, before) for before, _ in self.changes(first, second, side)]

        if self.kind == "hopf":
            signs = self._coefficient(first) * self._coefficient(second)
            found = where("bautin", lambda point: self._coefficient(point) > 0) if signs < -(_THROUGH_ZERO**4) else []
            return [one for one in found if abs(self._coefficient(one[1])) < _THROUGH_ZERO]
        if self.kind != "fold":
            return []
        cusps = where("cusp", lambda point: bool(point.tangent[-2:] @ first.tangent[-2:] > 0))
        return cusps + ([] if self.family.field.is_map else where("bogdanov-takens", self._has_another_unstable))

    def with_special_points(self, points: list[Point]) -> tuple[list[Point], list[tuple[str, Point]]]:
        """Return the points with those among them, and those with their kinds. Oscillations end where they stop."""
        points, special = list(points), []
        for end, inner in ((0, 1), (-1, -2)):
            if len(points) > 1 and not self._oscillates(points[end]):
                points[end] = next(iter(self.changes(points[inner], points[end], self._oscillates)), [points[inner]])[0]
                points[end] = points[end]._replace(tangent=points[inner].tangent)
                special += [("bogdanov-takens", points[end])] * (self.kind == "hopf")
        kept = points[:1]
        for first, second in itertools.pairwise(points):
            special += (found := self._special(first, second))
            kept += [*(point for _, point in found), second]
        return kept, special
