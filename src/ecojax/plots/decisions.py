"""Comparisons of strategies."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecojax.plots.look import Look
from ecojax.plots.style import COLOURS, MUTED, PAGE, SMALL, label, legend, line, new_figure, panels

# In points: about the size of the plane of spending and burden, and the distance at which markers are named together.
_PLANE, _CROWDED, _MOST_IN_A_CROWD = np.array([450, 150]), 4, 4
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (-1, 1), (1, -1)])
_WIDE_RANGE = 50


class Standing(NamedTuple):
    """`words` are ready for matplotlib. One that failed has NaN for its numbers."""

    words: str
    cost: float
    burden: float
    spending: float
    is_efficient: bool


def _widen(axes: Axes, axis: str, values: np.ndarray, log: bool | None) -> None:
    """A log scale where the values need one. A 0 then has a place of its own at the end."""
    values = values[np.isfinite(values)]
    positive = values[values > 1e-9 * np.abs(values).max(initial=0)]
    if not positive.size or log is False:
        return
    if log or (positive.max() > _WIDE_RANGE * positive.min() and values.min() >= -1e-9 * positive.max()):
        set_scale, threshold = getattr(axes, f"set_{axis}scale"), 10 ** np.floor(np.log10(positive.min()))
        set_scale("log") if positive.size == values.size else set_scale("symlog", linthresh=threshold, linscale=0.6)
        getattr(axes, f"{axis}axis").get_major_locator().set_params(numticks=5)


def _mark(axes: Axes, x: np.ndarray, y: np.ndarray, efficient: np.ndarray) -> None:
    for chosen, fill, words in ((~efficient, "white", "dominated"), (efficient, COLOURS[0], "efficient")):
        if np.isfinite(x[chosen]).any():
            axes.plot(x[chosen], y[chosen], "o", color=COLOURS[0], markerfacecolor=fill, markersize=5, label=words)


def _frontier(curve: np.ndarray, strategies: np.ndarray) -> np.ndarray:
    """Rows of spending and burden. A straight line between two weights would pass above an optimum between them."""
    known = curve[np.isfinite(curve).all(axis=1)]
    known = known[np.argsort(known[:, 0])]
    if not len(known):
        return known
    below = strategies[:, 1] < np.interp(strategies[:, 0], known[:, 0], known[:, 1], left=np.nan, right=np.nan)
    points = np.concatenate([known, strategies[below]])
    return points[np.argsort(points[:, 0])]


def _number(axes: Axes, points: np.ndarray, curve: np.ndarray) -> None:
    """Each number goes on the side of its marker that is clearest of the markers, the curve and the other numbers."""
    axes.autoscale_view()
    places, path = ((axes.transScale + axes.transLimits).transform(own) * _PLANE for own in (points, curve))
    crowds: dict[int, list[int]] = {}
    for k in np.flatnonzero(np.isfinite(places).all(axis=1)).tolist():
        near = (first for first in crowds if np.linalg.norm(places[first] - places[k]) < _CROWDED)
        crowds.setdefault(next(near, k), []).append(k)
    taken = np.vstack([places, *np.linspace(path[:-1], path[1:], 20)])
    for first, crowd in crowds.items():
        numbers = [str(k + 1) for k in sorted(crowd, key=lambda k: places[k, 0])]
        lines = [",".join(numbers[k : k + _MOST_IN_A_CROWD]) for k in range(0, len(numbers), _MOST_IN_A_CROWD)]
        half = np.array([2.2 * len(lines[0]), 4 * len(lines)])
        offsets = _SIDES * (half + 4.5)
        gaps = np.nanmin((np.abs(taken - (places[first] + offsets)[:, None]) - half).max(axis=2), axis=1)
        offset = offsets[np.argmax(np.minimum(gaps, 4).round(6))]
        taken = np.vstack([taken, places[first] + offset + _SIDES * half])
        axes.annotate(
            ",\n".join(lines),
            points[first],
            offset,
            textcoords="offset points",
            size=SMALL - 1,
            ha="center",
            va="center",
        )


def draw_ranking(strategies: Sequence[Standing], curve: np.ndarray, look: Look) -> Figure:
    """A row for each strategy, above the plane of spending and burden, where it goes by its number."""
    words, *numbers, efficient = map(np.array, zip(*strategies, strict=True))
    columns, rows = dict(zip(("cost", "burden", "spending"), numbers, strict=True)), np.arange(len(words))
    height = 0.6 + 0.17 * len(words)
    figure = new_figure(PAGE, height + 3.1, look)
    grid = figure.add_gridspec(2, 1, height_ratios=[height, 2.8])
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for axes, (name, values) in zip(above.subplots(1, 3, sharey=True), columns.items(), strict=True):
        _mark(axes, values, rows, efficient)
        _widen(axes, "x", values, look.wants_log(name))
        axes.set_yticks(rows, [f"{name} ({k + 1})" for k, name in enumerate(words)])
        axes.set_ylim(len(words) - 0.4, -0.6)
        axes.margins(x=0.08)
        axes.grid(axis="y", color="#E5E5E5", linewidth=0.6)
        label(axes, look.words(name), "")
    plane, spending, burden = below.add_subplot(), columns["spending"], columns["burden"]
    if len(curve):
        plane.plot(
            *_frontier(curve[:, 1:], np.column_stack([spending, burden])[efficient]).T, **MUTED, label="best trade-off"
        )
    _mark(plane, spending, burden, efficient)
    _widen(plane, "x", spending, look.wants_log("spending"))
    _widen(plane, "y", burden, look.wants_log("burden"))
    plane.margins(0.06, 0.16)
    _number(plane, np.column_stack([spending, burden]), curve[:, 1:])
    label(plane, look.words("spending"), look.words("burden"))
    legend(figure)
    return figure


def draw_acceptability(willingness: np.ndarray, chances: Mapping[str, np.ndarray], look: Look) -> Figure:
    """The words of each strategy are ready for matplotlib. One that is never best is left out."""
    figure, (axes,) = panels(1, look)
    for k, (words, values) in enumerate((words, values) for words, values in chances.items() if values.any()):
        axes.plot(willingness, values, **line(k), label=words)
    axes.set(xscale="log", ylim=(-0.03, 1.03))
    label(axes, "willingness to pay for a unit of burden averted", "chance of being best")
    legend(figure)
    return figure
