"""Phase portraits and bifurcation diagrams."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecojax.plots.look import Look
from ecojax.plots.style import COLOURS, GREY, LARGE, SMALL, is_lowest, label, legend, new_figure, panels

_EQUILIBRIA = {
    True: ("stable", "o", "black"),
    False: ("unstable", "o", "white"),
    None: ("undecided", "D", "#999999"),
}
_POINTS = dict(hopf="s", fold="o", transcritical="^", pitchfork="v")
_POINTS |= {"neimark-sacker": "s", "period-doubling": "D", "border-collision": "X"}
_POINTS |= {"fold of cycles": "P", "branch point of cycles": "*"}


def _mark_equilibria(axes: Axes, points: np.ndarray, stable: Sequence[bool | None]) -> None:
    for point, verdict in zip(points, stable, strict=True):
        name, marker, fill = _EQUILIBRIA[verdict]
        axes.plot(*point[:, None], marker, color="black", markerfacecolor=fill, markersize=7, label=name, zorder=5)


def draw_portrait(
    names: Sequence[str],
    paths: Sequence[np.ndarray],
    points: np.ndarray,
    stable: Sequence[bool | None],
    look: Look,
    orbits: Sequence[tuple[np.ndarray, bool]] = (),
    is_map: bool = False,
) -> Figure:
    """Each of the periodic `orbits` comes with whether it is stable. The paths of a map are dots."""
    is_solid, words = len(names) == 3, [look.summary(name, width=30) for name in names]
    figure = new_figure(*((5.2, 4.6) if is_solid else (4.6, 4.0)), look)
    axes: Any = figure.add_subplot(projection="3d" if is_solid else None)
    units = np.ones(len(names))
    if is_solid:
        # matplotlib has no good place for a common factor, or for long numbers, on these axes.
        largest = np.nanmax(np.abs(np.concatenate([*paths, points])), axis=0, initial=0)
        powers = np.floor(np.log10(np.where(np.isfinite(largest) & (largest > 0), largest, 1))).astype(int)
        powers[(powers > -2) & (powers < 3)] = 0
        units = 10.0**powers
        words = [text + rf" ($\times 10^{{{k}}}$)" * bool(k) for text, k in zip(words, powers, strict=True)]
    for orbit, is_stable in orbits:
        style, kind = "-" if is_stable else "--", "unstable " * (not is_stable) + "periodic orbit"
        axes.plot(*(orbit / units).T, style, color=COLOURS[1], linewidth=1.4, label=kind, zorder=4)
    for path in paths if is_map else ():
        axes.plot(*(path / units).T, color=COLOURS[0], linewidth=0.4, alpha=0.2)
        axes.plot(*(path / units).T, ".", color=COLOURS[0], markersize=2.5, label="each period")
        axes.plot(*(path[:1] / units).T, "+", color=COLOURS[0], label="start")
    for path in () if is_map else paths:
        axes.plot(*(path / units).T, color=COLOURS[0], linewidth=0.8, alpha=0.7)
        axes.plot(*(path[:1] / units).T, ".", color=COLOURS[0], label="start")
    _mark_equilibria(axes, points / units, stable)
    for letter, name in zip("xy", names, strict=False):
        if look.wants_log(name) and not is_solid:
            largest = np.nanmax([np.nanmax(path[:, names.index(name)]) for path in paths])
            getattr(axes, f"set_{letter}scale")("symlog", linthresh=1e-4 * largest)
    label(axes, *words[:2])
    if is_solid:
        axes.set_zlabel(words[2], fontsize=LARGE)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=SMALL, pad=0)
        axes.set_box_aspect(None, zoom=0.86)
    legend(figure)
    return figure


def draw_phase_line(
    name: str, graph: np.ndarray, points: np.ndarray, stable: Sequence[bool | None], look: Look, is_delayed: bool
) -> Figure:
    """`graph` has a row of states, and one of their rates."""
    figure = new_figure(4.6, 3.4, look)
    axes = figure.add_subplot()
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(*graph, color=COLOURS[0], linewidth=1.4)
    _mark_equilibria(axes, np.column_stack([points, 0 * points]), stable)
    label(axes, look.summary(name, width=30), "rate of change" + ", after a constant past" * is_delayed)
    legend(figure)
    return figure


def draw_cobweb(
    name: str, graph: np.ndarray, path: np.ndarray, points: np.ndarray, stable: Sequence[bool | None], look: Look
) -> Figure:
    """`graph` has a row of states, and one of the states a period later."""
    figure, words = new_figure(4.6, 4.0, look), look.summary(name, width=30)
    axes = figure.add_subplot()
    axes.plot(graph[0], graph[0], color=GREY, linewidth=0.8)
    axes.plot(*graph, color=COLOURS[0], linewidth=1.4, label="one period")
    corners = np.repeat(path, 2)
    axes.plot(corners[:-1], corners[1:], color=COLOURS[1], linewidth=0.7, label="from the initial value")
    _mark_equilibria(axes, np.column_stack([points, points]), stable)
    label(axes, words, f"{words}, a period later")
    legend(figure)
    return figure


class Mark(NamedTuple):
    """States at one or many places along a diagram's axis. `kind` is a point's, or whether each place is stable."""

    place: Any
    states: Mapping[str, Any]
    kind: Any = None


def _draw_by_stability(axes: Axes, curves: Sequence[Mark], state: str, colours: Sequence[str], noun: str) -> None:
    for place, values, is_stable in curves:
        for stable, word, style in ((False, "unstable", "--"), (True, "stable", "-")):
            own = np.where(is_stable == stable, values[state], np.nan)
            line: dict[str, Any] = dict(color=colours[stable], linewidth=1.0 + 0.4 * stable, zorder=2 + stable)
            axes.plot(place, own, style, label=word + noun if np.isfinite(own).any() else None, **line)


def _ranges(runs: Mark) -> list[Mark]:
    """Return the curves of the runs' least and greatest values, which break wherever some are missing."""
    steps = np.diff(runs.place)
    gaps = np.flatnonzero(np.abs(steps) > 3 * (np.median(np.abs(steps)) if steps.size else 0)) + 1
    place = np.insert(runs.place, gaps, np.nan)
    ends = ({k: np.insert(end(v, axis=1), gaps, np.nan) for k, v in runs.states.items()} for end in (np.min, np.max))
    return [Mark(place, values, True) for values in ends]


def draw_diagram(
    axis: str,
    states: Sequence[str],
    branches: Sequence[Mark],
    points: Sequence[Mark],
    cycles: Sequence[Mark],
    runs: Mark,
    look: Look,
) -> Figure:
    """Each state of the settled `runs` has a row of values for each place. Their `kind` is whether they are a map's."""
    figure, all_axes = panels(len(states), look)
    cycles = [*cycles, *(_ranges(runs) if len(runs.place) and not runs.kind else ())]
    for axes, state in zip(all_axes, states, strict=True):
        _draw_by_stability(axes, branches, state, ("#777777", COLOURS[0]), "")
        _draw_by_stability(axes, cycles, state, (COLOURS[2],) * 2, " cycle")
        if len(runs.place) and runs.kind:
            size = 1.0 if runs.states[state].size > 10_000 else 2.5
            dots = np.repeat(runs.place, runs.states[state].shape[1]), runs.states[state].ravel()
            axes.plot(*dots, ".", color=COLOURS[5], markersize=size, markeredgewidth=0, zorder=1, rasterized=True)
            axes.plot([], [], ".", color=COLOURS[5], label="oscillation")
        for place, values, kind in points:
            axes.plot(place, values[state], _POINTS[kind], color=COLOURS[1], label=kind, zorder=5, markersize=4)
        if axis == "R0" and axes.get_xlim()[0] < 1 < axes.get_xlim()[1]:
            axes.axvline(1, color=GREY, linestyle=":", linewidth=0.8, zorder=0)
        tops = [*map(np.max, runs.states[state]), *(np.nanmax(curve.states[state]) for curve in cycles)]
        shown = np.concatenate([[0.0], *(branch.states[state] for branch in branches), tops])
        if shown.any():
            usual, log = np.quantile(shown[shown > 0], 0.3), look.wants_log(state)
            if shown.max() > 1e3 * usual if log is None else log:
                axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(usual, shown.max() / 100))))
                axes.set_ylim(bottom=-0.2 * min(usual, shown.max() / 100) / 10)
        label(axes, look.words(axis, width=30) * is_lowest(axes, all_axes), look.summary(state, width=22))
    legend(figure)
    return figure
