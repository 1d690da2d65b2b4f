"""The curves of bifurcations over two names, found from slices of their plane; and the regions between them."""

import dataclasses
import itertools
from collections import Counter

import numpy as np
from scipy import ndimage

from ecojax.core.groups import by_array
from ecojax.core.named import Named
from ecojax.plots.look import Look
from ecojax.steady import hopf
from ecojax.steady.atlas import SEEDS, Atlas
from ecojax.steady.attractors import Cycles
from ecojax.steady.bifurcation_curve import CriticalCurve
from ecojax.steady.chart import BifurcationCurve, Chart, Region, SpecialPoint
from ecojax.steady.continuation import Point
from ecojax.steady.equilibria import notes_on, why_no_cycles
from ecojax.steady.equilibrium_curve import Family
from ecojax.steady.field import Field, all_states
from ecojax.steady.search import Search

# The shares of one name's range at which the other is varied, and those at which each such slice seeks equilibria.
_SLICES, _SEARCHES = np.array([0.0113, 0.3371, 0.6673, 0.9887]), SEEDS[::3]
# The cells along each side of the plane, and how many cells deep a region must be to count.
_CELLS, _THINNEST = 600, 1.5


class _Curves:
    """Those through the bifurcations of the slices."""

    def __init__(self, field: Field, names: tuple[str, ...], spans: np.ndarray, starts: int | None) -> None:
        slices = []
        for (along, across), share in itertools.product([(0, 1), (1, 0)], _SLICES):
            held = field.varied(**{names[across]: spans[across, 0] + share * np.ptp(spans[across])})
            slices.append((along, share, Atlas(held, names[along], spans[along], starts, _SEARCHES)))
        atlases = [atlas for *_, atlas in slices]
        scales, first = np.median([atlas.scales for atlas in atlases], axis=0), atlases[1].family
        self.family = Family(field, names, spans, first.conserved, scales, first.pace)
        self.caveats = {caveat: None for atlas in atlases for caveat in atlas.caveats}
        self.traced: list[tuple[CriticalCurve, list[Point]]] = []
        self.special: list[tuple[str, np.ndarray]] = []
        for along, share, atlas in slices:
            for kind, _, point, present in atlas.landmarks:
                shares = np.where(np.arange(2) == along, point.z[-1], share)
                z = np.append(point.z[:-1] * atlas.scales / scales, shares)
                self._trace(CriticalCurve(self.family, present, kind), z, -1 - along)
        # A curve of Hopf points leaves each of these, though it may be too short to cross a slice.
        for z in [z for kind, z in self.special if kind == "bogdanov-takens"]:
            ends = (points[k] for curve, points in self.traced if curve.kind == "hopf" for k in (0, -1))
            if not any(np.allclose(end.z, z, 1e-3, 1e-4) for end in ends):
                self._trace(CriticalCurve(self.family, z[:-2] > 0, "hopf"), z, -1)

    def _lose(self, kind: str, z: np.ndarray) -> None:
        values = zip(self.family.names, self.family.values(z[-2:]), strict=True)
        where = " and ".join(f"{name} = {value:.6g}" for name, value in values)
        self.caveats[f"A curve of {kind} points could not be followed past {where}."] = None

    def _trace(self, curve: CriticalCurve, z: np.ndarray, held: int) -> None:
        alike = (
            pair for pair in self.traced if pair[0].kind == curve.kind and (pair[0].present == curve.present).all()
        )
        if any(old.passes_through(points, z, held) for old, points in alike):
            return
        start = None if curve.kind == "border-collision" else curve.at_its_parameter(z, held)
        if start is None or not np.allclose(start.z, z, rtol=1e-3, atol=1e-3):
            self._lose(curve.kind, z)
            return
        points, ends = curve.trace(start)
        points, special = curve.with_special_points(points)
        self.traced.append((curve, points))
        for end in ends:
            self._lose(curve.kind, end.z)
        for kind, point in special:
            if not any(kind == other and np.allclose(point.z, old, 1e-3, 1e-4) for other, old in self.special):
                self.special.append((kind, point.z))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of the region of each cell of the plane, and the shares at the middle of each region."""
        is_free = np.pad(np.ones((_CELLS, _CELLS), dtype=bool), 1)
        for _, points in self.traced:
            path = np.array([point.z[-2:] for point in points]) * _CELLS
            lengths = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
            along = np.linspace(0, lengths[-1], int(4 * lengths[-1]) + 2)
            places = (np.clip(np.interp(along, lengths, own), 0, _CELLS - 1).astype(int) + 1 for own in path.T)
            is_free[tuple(places)] = False
        depths, (labels, count) = ndimage.distance_transform_edt(is_free), ndimage.label(is_free)
        middles = [
            place
            for place in ndimage.maximum_position(depths, labels, range(1, count + 1))
            if depths[place] > _THINNEST
        ]
        numbers = np.full(count + 1, -1)
        numbers[[labels[place] for place in middles]] = range(len(middles))
        nearest = ndimage.distance_transform_edt(numbers[labels] < 0, return_distances=False, return_indices=True)
        return numbers[labels][tuple(nearest)][1:-1, 1:-1], (np.array(middles) - 0.5) / _CELLS


def _named(family: Family, z: np.ndarray) -> tuple[Named, Named]:
    """Return the names' values and the states, at one row of unknowns or at many."""
    values = family.unscaled(z)
    parameters = values[..., -2:].T if z.ndim > 1 else values[-2:].tolist()
    return Named(zip(family.names, parameters, strict=True)), all_states(family.field, values[..., :-2])


def _region(family: Family, shares: np.ndarray, starts: int | None) -> Region:
    search = Search(field := family.at(shares), starts)
    stable = [root.x for root in search.roots if (search.growth(root.jacobian).real < -root.blur).all()]
    faces = Counter(
        " + ".join(by_array(np.array(field.layout.entries)[x > 0].tolist())) or "extinction" for x in stable
    )
    words = ", or ".join(sorted(face + f" ({count} levels)" * (count > 1) for face, count in faces.items()))
    if not words and not why_no_cycles(field, search.is_partial):
        here = dataclasses.replace(family, field=field, names=(), spans=np.zeros((0, 2)))
        words = "a cycle" * any(not point.unstable for _, point in Cycles(search, here).found)
    parameters = Named(zip(family.names, family.values(shares).tolist(), strict=True))
    return Region(parameters, tuple(all_states(field, x) for x in stable), words or "no equilibrium")


def _described(curve: CriticalCurve, points: list[Point]) -> BifurcationCurve:
    z, criticality = np.array([point.z for point in points]), None
    if curve.kind == "hopf":
        coefficients = (hopf.first_lyapunov_coefficient(curve.family, own, curve.present) for own in z)
        criticality = np.array(list(map(hopf.criticality, coefficients)))
    return BifurcationCurve(curve.kind, *_named(curve.family, z), criticality)


def chart_of(field: Field, names: tuple[str, ...], spans: np.ndarray, starts: int | None, look: Look) -> Chart:
    found = _Curves(field, names, spans, starts)
    (cells, middles), caveat = found.cells(), " ".join(found.caveats)
    return Chart(
        names,
        tuple(itertools.starmap(_described, found.traced)),
        tuple(SpecialPoint(kind, *_named(found.family, z)) for kind, z in found.special),
        tuple(_region(found.family, shares, starts) for shares in middles),
        caveat,
        spans,
        cells,
        tuple(notes_on(field, caveat)),
        look,
    )
