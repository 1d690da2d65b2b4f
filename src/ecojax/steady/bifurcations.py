"""The verb `bifurcations`."""

import itertools
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.values import as_number
from ecojax.simulation.figures import look_of
from ecojax.steady.continuation import Curve, Point
from ecojax.steady.diagram import Bifurcation, Branch, Diagram
from ecojax.steady.faces import faces_to_search
from ecojax.steady.field import Field, all_states, counters_of, field_of
from ecojax.steady.search import NO_PERIOD, Search, survey
from ecojax.steady.stability import count_of, is_complex

# Irregular, so that no search lands on a round value where a bifurcation is likely to be.
_SEEDS = np.r_[1e-4, (np.arange(11) + 0.4721) / 11, 1 - 1e-4]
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


class _Atlas:
    """The branches and points found so far."""

    def __init__(self, field: Field, name: str, span: np.ndarray, starts: int | None) -> None:
        self.field, self.name, self.span, self.starts = field, name, span, starts
        self.conserved, scales, initial, _ = survey(self.at(_SEEDS[5]))
        self.is_partial = faces_to_search(field, initial)[1]
        self.caveats: dict[str, None] = {_PARTIAL: None} if self.is_partial else {}
        shares = _SEEDS[::4] if self.is_partial else _SEEDS
        # Each search's roots, the surest first, so that a branch begins from a doubtful root only if it must.
        self.seeds = sorted((seed for share in shares for seed in self.roots(share)), key=lambda seed: seed.doubtful)
        states = np.array([seed.x for seed in self.seeds]).reshape(-1, scales.size)
        self.scales = np.array(
            [np.quantile(c[c > 0], 0.7) if c.any() else s for c, s in zip(states.T, scales, strict=True)]
        )
        self.traced: list[tuple[Curve, list[Point]]] = []
        self.points: list[Bifurcation] = []

    def at(self, share: float) -> Field:
        return self.field.varied(**{self.name: self.span[0] + share * np.ptp(self.span)})

    def roots(self, share: float) -> list[_Seed]:
        search = Search(self.at(share), self.starts)
        found = search.roots
        if search.caveat == NO_PERIOD:
            self.caveats[NO_PERIOD.replace("list", "diagram")] = None
        if any(root.continuum for root in found):
            self.caveats["The model has a continuum of equilibria, which the diagram leaves out."] = None
        return [_Seed(share, root.x, root.is_doubtful) for root in found if not root.continuum]

    def covers(self, z: np.ndarray) -> bool:
        for curve, points in self.traced:
            path = np.array([point.z for point in points])
            if np.array_equal(curve.present, z[:-1] > 0):
                for i in np.flatnonzero((path[:-1, -1] - z[-1]) * (path[1:, -1] - z[-1]) < 0):
                    guess = path[i] + (z[-1] - path[i, -1]) / (path[i + 1, -1] - path[i, -1]) * (path[i + 1] - path[i])
                    near = curve.correct(guess, 1.0 * (np.arange(z.size) == z.size - 1))
                    if np.allclose(guess if near is None else near.z, z, rtol=1e-4, atol=1e-7):
                        return True
        return False

    def trace(self, share: float, x: np.ndarray, doubtful: bool) -> None:
        z = np.append(x / self.scales, share)
        curve = Curve(self.field, self.name, self.span, self.conserved, self.scales, x > 0)
        if self.covers(z) or (start := curve.correct(z, 1.0 * (np.arange(z.size) == x.size))) is None:
            return
        points, whole = curve.follow(start)
        ends = [points[-1]] * (not whole)
        if len(points) < 10 or np.linalg.norm(points[-1].z - z) > np.linalg.norm(points[-1].z - points[-2].z):
            back, whole_back = curve.follow(start._replace(tangent=-start.tangent))
            ends += [back[-1]] * (not whole_back)
            points = [p._replace(tangent=-p.tangent) for p in back[:0:-1]] + points
        for end in ends:
            self.caveats[f"A branch could not be followed past {self.name} = {curve.unscaled(end.z)[-1]:.6g}."] = None
        if doubtful and share in _SEEDS and not self.is_partial:
            self.caveats[
                "Branches may be missing, above all unstable ones: the scattered starts all but missed one of "
                "those found. To look harder, give more starts."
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

    def leaves_its_face(self, curve: Curve, point: Point) -> bool:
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

    def note(self, curve: Curve, point: Point, turned: bool, is_corner: bool) -> None:
        where, direction = curve.unscaled(point.z), ""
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
        has_frequency = kind == "hopf" and self.field.has_delays
        frequency = float(abs(point.growth[np.argmin(np.abs(point.growth.real))].imag)) if has_frequency else None
        new = Bifurcation(kind, float(where[-1]), all_states(self.field, where[:-1]), direction, frequency)
        for i, old in enumerate(self.points):
            same_state = np.allclose(
                [old.state[k] for k in self.field.layout.entries], where[:-1], rtol=0, atol=1e-3 * self.scales
            )
            if (
                same_state
                and abs(old.parameter - new.parameter) < 1e-6 * np.ptp(self.span)
                and (old.kind == kind or not {old.kind, kind} & _OSCILLATIONS)
            ):
                self.points[i] = new if old.kind == "fold" else old
                return
        self.points.append(new)

    def branching(self, curve: Curve, point: Point) -> tuple[str, str]:
        """From the quadratic term on the centre manifold (Castillo-Chavez and Song 2004).

        There is no kind if the other branch has negative states on both sides of the point.
        """

        def scaled(z: np.ndarray) -> np.ndarray:
            return curve.jacobian(z) * self.scales / self.scales[:, None]

        jacobian = scaled(point.z)
        pace = max(np.abs(jacobian).max(), self.field.is_map) or 1.0
        # The error of an integration would swamp a finer difference.
        step, flat = (1e-4, 1e-5) if self.field.kind == "pulsed" else (1e-6, 1e-7)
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

    def branches(self) -> tuple[Branch, ...]:
        def branch(curve: Curve, points: list[Point]) -> Branch:
            path = curve.unscaled(np.array([point.z for point in points]))
            # With delays the number of roots varies along the branch.
            width = max(p.eigenvalues.size for p in points)
            eigenvalues = np.array([np.r_[np.full(width - p.eigenvalues.size, np.nan), p.eigenvalues] for p in points])
            stable = np.array([p.is_sure and not p.unstable and np.isfinite(p.growth).all() for p in points])
            sizes = np.array([np.abs(p.growth).max(initial=0) for p in points])
            distances = np.array([np.abs(p.growth.real).min(initial=np.inf) for p in points])
            neutral = np.median(distances / np.maximum(1e-11 * sizes, max(self.field.noise, 1e-300))) < 1
            return Branch(path[:, -1], all_states(self.field, path[:, :-1]), stable & ~neutral, eigenvalues)

        return tuple(itertools.starmap(branch, self.traced))


def bifurcations(
    problem: Problem,
    vary: Mapping[str, tuple[float, float]],
    *,
    average: bool | float = False,
    starts: int | None = None,
) -> Diagram:
    """Follow every branch of non-negative equilibria over one parameter or constant control.

    With pulses they are the fixed points over one period, and the parameter may be that period. With delays it may
    be a lag, and each Hopf point has its frequency.

    Args:
        problem: as in `equilibria`.
        vary: one name and its range, as in `dict(K=(1, 10))`.
        average: as in `equilibria`.
        starts: as in `equilibria`.
    """
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError("A bifurcation diagram varies one name over a range, as in K=1:10 or dict(K=(1, 10)).")
    ((name, span),) = vary.items()
    (name,) = problem._groups.known("parameter or control", [name], [*problem.values, *problem.bounds])
    ends = as_number(f"The range of '{name}'", span, scalar=False)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of '{name}' must be (low, high) with low < high, not {span}.")
    field = field_of(problem.replace(**{name: ends[0] + _SEEDS[5] * np.ptp(ends)}), average, "A bifurcation diagram")
    if field.is_map or field.has_delays:
        # The varied name may be a period, and must keep the pulses and any forcing in step. Or it may be a lag.
        for value in (*ends, ends[0] + _SEEDS[2] * np.ptp(ends)):
            field_of(problem.replace(**{name: value}), average, f"At {name} = {value:.6g}, a bifurcation diagram")
    atlas = _Atlas(field, name, ends, starts)
    while atlas.seeds:
        atlas.trace(*atlas.seeds.pop(0))
    for caveat in atlas.caveats:
        warnings.warn(caveat, stacklevel=2)
    points = tuple(sorted(atlas.points, key=lambda p: p.parameter))
    return Diagram(name, points, atlas.branches(), counters_of(field), " ".join(atlas.caveats), field, look_of(problem))
