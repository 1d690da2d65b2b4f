"""The verb `bifurcations`."""

import itertools
import warnings
from collections.abc import Mapping

import numpy as np

from ecojax.core.capabilities import TWO_NAMES, require
from ecojax.core.errors import InputError
from ecojax.core.options import either
from ecojax.core.problem import Problem
from ecojax.core.values import as_number
from ecojax.plots.look import Look
from ecojax.steady import hopf
from ecojax.steady.atlas import SEEDS, Atlas, Landmark
from ecojax.steady.attractors import Cycles
from ecojax.steady.boundaries import chart_of
from ecojax.steady.chart import Chart
from ecojax.steady.continuation import Point
from ecojax.steady.cycle_branches import CycleAtlas
from ecojax.steady.diagram import Bifurcation, Branch, CycleBranch, Diagram
from ecojax.steady.equilibria import look_for, why_no_cycles
from ecojax.steady.equilibrium_curve import Family, at_values
from ecojax.steady.examination import field_of, require_steady
from ecojax.steady.field import all_states, counters_of
from ecojax.steady.shooting import CycleCurve
from ecojax.structure.noise import ignoring_noise


def _branch(family: Family, points: list[Point]) -> Branch:
    path = family.unscaled(np.array([point.z for point in points]))
    # With delays the number of roots varies along the branch.
    width = max(p.eigenvalues.size for p in points)
    eigenvalues = np.array([np.r_[np.full(width - p.eigenvalues.size, np.nan), p.eigenvalues] for p in points])
    stable = np.array([p.is_sure and not p.unstable and np.isfinite(p.growth).all() for p in points])
    sizes = np.array([np.abs(p.growth).max(initial=0) for p in points])
    distances = np.array([np.abs(p.growth.real).min(initial=np.inf) for p in points])
    neutral = np.median(distances / np.maximum(1e-11 * sizes, max(family.field.noise, 1e-300))) < 1
    return Branch(path[:, -1], all_states(family.field, path[:, :-1]), stable & ~neutral, eigenvalues)


def _cycle_branch(curve: CycleCurve, points: list[Point]) -> CycleBranch:
    field, (least, most) = curve.family.field, np.swapaxes(list(map(curve.ranges, points)), 0, 1)
    starts = np.swapaxes([curve.states(point.z) for point in points], 0, 1)
    return CycleBranch(
        curve.family.values(np.array([point.z[-1] for point in points])),
        np.array([point.period for point in points]),
        all_states(field, least),
        all_states(field, most),
        np.array([not point.unstable for point in points]),
        np.array([point.eigenvalues for point in points]),
        tuple(all_states(field, states) for states in starts if curve.is_map),
        tuple(point.path[:: max(1, len(point.path) // 256)] for point in points),
    )


def _bifurcation(family: Family, landmark: Landmark) -> Bifurcation:
    kind, direction, point, present = landmark
    where, frequency, criticality = family.unscaled(point.z), None, ""
    if kind == "hopf":
        frequency = float(abs(point.growth[np.argmin(np.abs(point.growth.real))].imag))
    if kind == "hopf" and not family.field.has_delays:
        criticality = hopf.criticality(hopf.first_lyapunov_coefficient(family, point.z, present))
    return Bifurcation(kind, float(where[-1]), all_states(family.field, where[:-1]), direction, frequency, criticality)


def _cycles(atlas: Atlas, points: list[Bifurcation]) -> CycleAtlas:
    """Follow those that branch off the equilibria, and then any other that runs lead to."""
    cycles, family = CycleAtlas(atlas.family), atlas.family
    if why_no_cycles(atlas.field, atlas.is_partial):
        return cycles
    for (kind, _, point, present), described in zip(atlas.landmarks, points, strict=True):
        if described.criticality.endswith("critical"):
            cycles.from_hopf(point.z, present)
        elif kind == "period-doubling" and present.any():
            cycles.from_doubling(family.unscaled(point.z)[None, :-1], 0.0, point.z[-1])
    for share in () if atlas.field.is_map else SEEDS[::3]:
        for found in Cycles(atlas.searches[share], family, share).found:
            cycles.from_cycle(found)
    return cycles


def _diagram(atlas: Atlas, look: Look) -> Diagram:
    family, field, name = atlas.family, atlas.field, atlas.name
    points = [_bifurcation(family, landmark) for landmark in atlas.landmarks]
    cycles, caveats = _cycles(atlas, points), list(atlas.caveats)
    if any(point.kind in ("hopf", "period-doubling") for point in points) and not field.has_delays:
        caveats += filter(None, [why_no_cycles(field, atlas.is_partial)])
    for kind, curve, point in cycles.changes:
        state = all_states(field, point.path[0] if curve.is_map else curve.ranges(point)[1])
        points.append(Bifurcation(kind, family.values(point.z[-1]).item(), state, period=float(point.period)))
    loose, endless = (family.values(np.array(shares)) for shares in (cycles.loose_ends, cycles.endless))
    caveats += [f"A cycle could not be followed past {name} = {value:.6g}." for value in loose]
    return Diagram(
        name,
        tuple(sorted(points, key=lambda point: point.parameter)),
        tuple(_branch(family, own) for _, own in atlas.traced),
        tuple(itertools.starmap(_cycle_branch, cycles.traced)),
        counters_of(field),
        " ".join(dict.fromkeys(caveats)),
        tuple(endless.tolist()),
        field,
        look,
    )


def _span(name: str, given: object) -> np.ndarray:
    ends = as_number(f"The range of '{name}'", given, scalar=False)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of '{name}' must be (low, high) with low < high, not {given}.")
    return ends


def bifurcations(
    problem: Problem,
    vary: Mapping[str, tuple[float, float]],
    *,
    average: bool | float = False,
    starts: int | None = None,
) -> Diagram | Chart:
    """Follow the non-negative equilibria and their cycles over one parameter or constant control, as a `Diagram`.

    With seasons or pulses the equilibria are the fixed points over one period, and the parameter may be that period.
    With delays it may be a lag. With two names it follows the bifurcations themselves, and returns a `Chart`.

    Args:
        problem: as in `equilibria`.
        vary: one or two names with their ranges, as in `dict(K=(1, 10))`.
        average: as in `equilibria`.
        starts: as in `equilibria`.
    """
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        example = either("dict(K=(1, 10))", "K=1:10")
        raise InputError(f"A bifurcation diagram varies one name over a range, or two, as in {example}.")
    problem = ignoring_noise(problem, "bifurcations")
    names = tuple(problem._groups.known("parameter or control", vary, [*problem.values, *problem.bounds]))
    spans = np.array(list(map(_span, names, vary.values())))
    require(problem, "bifurcations", {TWO_NAMES: len(names) == 2})

    def at(shares: np.ndarray) -> dict[str, float]:
        return dict(zip(names, spans[:, 0] + shares * np.ptp(spans, axis=1), strict=True))

    field = field_of(problem.replace(**at(SEEDS[[5, 7][: len(names)]])), average, "bifurcations")
    # A name may be a period, and must keep the pulses and the seasons in step. Or it may be a lag.
    for values in map(at, map(np.array, itertools.product((0, 1, SEEDS[2]), repeat=len(names)))):
        where = " and ".join(f"{name} = {value:.6g}" for name, value in values.items())
        require_steady(at_values(field, names, np.array([*values.values()])), f"At {where}, a bifurcation diagram")
    look = look_for(problem, field)
    found = _diagram(Atlas(field, names[0], spans[0], starts), look) if len(names) == 1 else None
    result = found or chart_of(field, names, spans, starts, look)
    if result.caveat:
        warnings.warn(result.caveat, stacklevel=2)
    return result
