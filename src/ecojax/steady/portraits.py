"""The runs that a figure of the equilibria shows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ecojax.plots.look import Look
from ecojax.runtime.kernels import kernel
from ecojax.steady.continuation import Point
from ecojax.steady.field import Field
from ecojax.steady.runs import course, delayed_orbit, iterates, orbit
from ecojax.steady.search import survey
from ecojax.steady.stability import Equilibrium

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS = dict(discrete=200, periodic=40)
# A map's run is drawn until it is this many times as far out as the equilibria and the starts.
_FARTHEST = 20


@kernel
def _rates(field: Field, points: Array) -> Array:
    return jax.lax.map(field.rates, points)


def _points(field: Field, found: Sequence[Equilibrium]) -> np.ndarray:
    return np.array([[e.state[name] for name in field.layout.entries] for e in found]).reshape(-1, field.size)


def _run_of_map(field: Field, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    path = np.asarray(iterates(field, x, np.arange(_PERIODS[field.kind])))
    return path[np.logical_and.accumulate(((path >= 0) & (path <= _FARTHEST * sizes)).all(axis=1))]


def portrait(
    field: Field, found: Sequence[Equilibrium], cycles: Sequence[Point], states: Sequence[str], look: Look
) -> "Figure":
    from ecojax.plots.phases import draw_portrait

    points, (_, scales, *_) = _points(field, found), survey(field)
    sizes = np.vstack([points, *(one.path for one in cycles)]).max(axis=0, initial=0)
    sizes = np.where(sizes > 0, sizes, scales)
    origins = sizes * np.random.default_rng(0).uniform(0.05, 1.1, (12 if len(states) == 2 else 6, field.size))
    totals = np.column_stack([np.isin(range(field.size), field.layout.places(name)) for name in states])
    orbits = [(np.vstack([one.path, one.path[:1]]), not one.unstable) for one in cycles if field.kind != "discrete"]
    if field.is_map:
        paths = [_run_of_map(field, x, np.maximum(sizes, scales)) @ totals for x in origins[:6]]
        for x, one in zip(points, found, strict=True) if field.kind == "periodic" else ():
            orbits.append((np.asarray(course(field, x, np.linspace(0, 1, 1000))), one.stable is not False))
    elif field.has_delays:
        # Roots further left are ever faster, and say nothing of how long a run takes.
        rates = np.abs(np.concatenate([[], *(e.eigenvalues[-field.size :] for e in found)]))
        span = max(40 / np.median(rates[rates > 0]) if (rates > 0).any() else 10.0, 10 * float(field.lags().max()))
        paths = [np.asarray(delayed_orbit(field, x, x, span * np.linspace(0, 1, 1500))) @ totals for x in origins]
    else:
        rates = np.abs(np.concatenate([[], *(e.eigenvalues for e in found)]))
        span = 40 / np.median(rates[rates > 0]) if (rates > 0).any() else 10.0
        paths = [np.asarray(orbit(field, x, span * np.linspace(0, 1, 1500) ** 1.5)) @ totals for x in origins]
    orbits = [(path @ totals, is_stable) for path, is_stable in orbits if np.ptp(path @ totals, axis=0).any()]
    return draw_portrait(states, paths, points @ totals, [e.stable for e in found], look, orbits, field.is_map)


def phase_line(field: Field, found: Sequence[Equilibrium], state: str, look: Look) -> "Figure":
    from ecojax.plots.phases import draw_phase_line

    points, (_, scales, *_) = _points(field, found)[:, 0], survey(field)
    values = np.linspace(0, 1.15 * (points.max(initial=0) or scales[0]), 400)
    graph = np.stack([values, np.asarray(_rates(field, values[:, None]))[:, 0]])
    return draw_phase_line(state, graph, points, [e.stable for e in found], look, field.has_delays)


def cobweb(field: Field, found: Sequence[Equilibrium], state: str, look: Look) -> "Figure":
    from ecojax.plots.phases import draw_cobweb

    points, (_, scales, initial, _) = _points(field, found)[:, 0], survey(field)
    size = np.max([*points, *scales], keepdims=True)
    path = _run_of_map(field, initial, size)[:40, 0]
    now = np.linspace(0, 1.15 * np.max([*size, *path]), 200)
    later = np.array([iterates(field, x, np.ones(1, dtype=int))[0, 0] for x in now[:, None]])
    graph = np.stack([now, np.where(later >= 0, later, np.nan)])
    return draw_cobweb(state, graph, path, points, [e.stable for e in found], look)
