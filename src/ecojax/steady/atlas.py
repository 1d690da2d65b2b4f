"""The branches of equilibria over the range of one name, and the points at which they meet or change."""

import itertools
from typing import NamedTuple

import numpy as np

from ecojax.core.options import option
from ecojax.steady.continuation import Point
from ecojax.steady.equilibrium_curve import EquilibriumCurve, Family
from ecojax.steady.faces import faces_to_search
from ecojax.steady.field import Field
from ecojax.steady.search import NO_PERIOD, Search, survey
from ecojax.steady.stability import count_of, is_complex

# Irregular, so that no search lands on a round value where a bifurcation is likely to be.
SEEDS = np.r_[1e-4, (np.arange(11) + 0.4721) / 11, 1 - 1e-4]
_BESIDE = 3e-4
# Beside a larger multiplier, rounding could take another across the unit circle.
_LARGEST_MULTIPLIER = 1e10
_OSCILLATIONS = {"hopf", "neimark-sacker", "period-doubling"}
_PARTIAL = (
    "The diagram may be incomplete: with so many states, it has only the branches that simulations and a few starts "
    "lead to, and the points at which one folds or changes its stability."
)
_UNSURE = (
    "Points may be missing: on part of a branch a lag is so long beside the fastest rates, or so many states are "
    "delayed, that a characteristic root could be missed. That part is not marked stable."
)


class _Seed(NamedTuple):
    share: float
    x: np.ndarray
    doubtful: bool


class Landmark(NamedTuple):
    """A bifurcation, on the curve of the equilibria in which these states are `present`."""

    kind: str
    direction: str
    point: Point
    present: np.ndarray


class Atlas:
    """The branches that pass through the equilibria at some `shares` of the range, and all that those cross."""

    def __init__(
        self, field: Field, name: str, span: np.ndarray, starts: int | None, shares: np.ndarray = SEEDS
    ) -> None:
        self.field, self.name, self.span, self.starts = field, name, span, starts
        self.conserved, scales, initial, pace = survey(self.at(SEEDS[5]))
        self.is_partial = faces_to_search(field, initial)[1]
        self.caveats: dict[str, None] = {_PARTIAL: None} if self.is_partial else {}
        shares = shares[::4] if self.is_partial else shares
        self.searches: dict[float, Search] = {}
        # Each search's roots, the surest first, so that a branch begins from a doubtful root only if it must.
        self.seeds = sorted((seed for share in shares for seed in self.roots(share)), key=lambda seed: seed.doubtful)
        states = np.array([seed.x for seed in self.seeds]).reshape(-1, scales.size)
        self.scales = np.array(
            [np.quantile(c[c > 0], 0.7) if c.any() else s for c, s in zip(states.T, scales, strict=True)]
        )
        self.traced: list[tuple[EquilibriumCurve, list[Point]]] = []
        self.landmarks: list[Landmark] = []
        self.family = Family(field, (name,), span[None], self.conserved, self.scales, pace)
        while self.seeds:
            self.trace(*self.seeds.pop(0))

    def at(self, share: float) -> Field:
        return self.field.varied(**{self.name: self.span[0] + share * np.ptp(self.span)})

    def roots(self, share: float) -> list[_Seed]:
        self.searches[share] = search = Search(self.at(share), self.starts)
        found = search.roots
        if search.caveat == NO_PERIOD:
            self.caveats[NO_PERIOD.replace("list", "diagram")] = None
        if any(root.continuum for root in found):
            self.caveats["The model has a continuum of equilibria, which the diagram leaves out."] = None
        return [_Seed(share, root.x, root.is_doubtful) for root in found if not root.continuum]

    def covers(self, z: np.ndarray) -> bool:
        on_its_face = ((curve, points) for curve, points in self.traced if np.array_equal(curve.present, z[:-1] > 0))
        return any(curve.passes_through(points, z) for curve, points in on_its_face)

    def trace(self, share: float, x: np.ndarray, doubtful: bool) -> None:
        z, curve = np.append(x / self.scales, share), EquilibriumCurve(self.family, x > 0)
        if self.covers(z) or (start := curve.at_its_parameter(z)) is None:
            return
        points, ends = curve.trace(start)
        for end in ends:
            self.caveats[
                f"A branch could not be followed past {self.name} = {self.family.unscaled(end.z)[-1]:.6g}."
            ] = None
        if doubtful and share in SEEDS and not self.is_partial:
            self.caveats[
                "Branches may be missing, above all unstable ones: the scattered starts all but missed one of "
                f"those found. To look harder, give more {option('starts')}."
            ] = None
        points = points[:1] + [p for pair in itertools.pairwise(points) for p in (*curve.between(*pair), pair[1])]
        if not all(point.is_sure for point in points):
            self.caveats[_UNSURE] = None
        refined = points[:1]
        for pair in itertools.pairwise(points):
            turned = pair[0].tangent[-1] * pair[1].tangent[-1] < 0
            # Each group adds an eigenvalue that crosses on a branch which is unstable already.
            is_minor = self.is_partial and not turned and all(point.unstable for point in pair)
            is_huge = not np.abs(pair[0].eigenvalues).max(initial=0) <= _LARGEST_MULTIPLIER
            is_minor |= not turned and self.field.is_map and is_huge and all(point.unstable for point in pair)
            for before, after in [] if is_minor else curve.crossings(*pair):
                if turned or not (self.is_partial and before.unstable and after.unstable):
                    self.note(curve, before, turned, curve.is_a_corner(before, after, [points[0], points[-1]]))
                refined += [before, after]
            refined.append(pair[1])
        self.traced.append((curve, refined))

    def leaves_its_face(self, curve: EquilibriumCurve, point: Point) -> bool:
        states, slopes = point.z[:-1][curve.present], np.abs(point.tangent[:-1][curve.present])
        # Just before a pulse that renews it, a state may be minute and yet in no danger.
        return bool(np.any((states < 1e-6) & ((states < 1e-3 * slopes) | (not self.field.is_map))))

    def oscillation(self, point: Point) -> str:
        """The kind of a point at which one sets in; or else nothing."""
        distances = np.abs(point.growth.real)
        if not self.field.is_map:
            critical = point.eigenvalues[np.argmin(distances)]
            return "hopf" * bool(abs(critical.imag) > 1e-6 * np.abs(point.eigenvalues).max())
        # Where a species breeds at one age only, several multipliers cross together with 1.
        critical = max(point.eigenvalues[distances <= distances.min() + 1e-7], key=np.real)
        return "neimark-sacker" if is_complex(critical) else "period-doubling" * bool(critical.real < 0)

    def note(self, curve: EquilibriumCurve, point: Point, turned: bool, is_corner: bool) -> None:
        direction = ""
        if self.leaves_its_face(curve, point) or not np.isfinite(point.growth).all():
            return
        if is_corner:
            # The eigenvalues jump over the axis.
            kind = "fold" if turned else "border-collision"
        elif self.field.is_map and np.abs(point.growth.real).min() > 1e-3:
            return
        elif oscillation := self.oscillation(point):
            kind = oscillation
        elif turned and abs(point.tangent[-1]) < 1e-4:
            kind = "fold"
        else:
            kind, direction = self.branching(curve, point)
            if not kind:
                return
            self.seeds += [
                s for share in point.z[-1] + np.array([-_BESIDE, _BESIDE]) if 0 < share < 1 for s in self.roots(share)
            ]
        new = Landmark(kind, direction, point, curve.present)
        for i, old in enumerate(self.landmarks):
            gaps = np.abs(old.point.z - point.z)
            if (
                gaps[:-1].max() <= 1e-3
                and gaps[-1] < 1e-6
                and (old.kind == kind or not {old.kind, kind} & _OSCILLATIONS)
            ):
                self.landmarks[i] = new if old.kind == "fold" else old
                return
        self.landmarks.append(new)

    def branching(self, curve: EquilibriumCurve, point: Point) -> tuple[str, str]:
        """From the quadratic term on the centre manifold (Castillo-Chavez and Song 2004).

        There is no kind if the other branch has negative states on both sides of the point.
        """
        scaled = self.family.jacobian
        jacobian = scaled(point.z)
        pace = max(np.abs(jacobian).max(), self.field.is_map) or 1.0
        # The error of an integration would swamp a finer difference.
        step, flat = (1e-4, 1e-5) if self.field.kind == "periodic" else (1e-6, 1e-7)
        inertia = np.eye(len(jacobian)) if point.system is None else point.system.inertia
        totals = self.conserved @ inertia * self.scales
        right = np.linalg.svd(np.vstack([jacobian / pace, totals / np.maximum(np.abs(totals).max(initial=0), 1e-300)]))[
            2
        ][-1]
        left = np.linalg.svd(np.vstack([jacobian.T / pace, np.diag(curve.present) * bool(self.conserved.any())]))[2][-1]
        right *= np.sign(right[~curve.present].sum()) or 1
        way, moved = np.append(step * right, 0), inertia @ (right * self.scales) / self.scales
        bend = left @ (scaled(point.z + way) - scaled(point.z - way)) @ right / (2 * step * (left @ moved))
        invades = (np.abs(right) > 1e-8) & ~curve.present & self.field.is_infected
        if (right[~curve.present] < -1e-6).any():
            return "", ""
        # A stage that only its lag empties is a total by itself, and its rate at rest says nothing of the direction.
        has_stage = self.field.has_delays and count_of(self.conserved) > np.linalg.matrix_rank(
            np.vstack([self.conserved * curve.present, np.zeros(right.size)]), tol=1e-12
        )
        if has_stage and (right[~curve.present] > 1e-6).any():
            return "transcritical", ""
        if abs(bend) < flat * pace and not invades.any():
            return "pitchfork", ""
        return "transcritical", ("backward" if bend > 0 else "forward") if invades.any() and np.isfinite(bend) else ""
