"""Ensembles and sensitivities."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from ecojax.plots.look import Look
from ecojax.plots.style import COLOURS, SMALL, colour_bar, is_lowest, label, legend, line, new_figure, panels, scale

_MOST_BARS = 25
# A bar this much shorter than the longest cannot be seen.
_INVISIBLE = 5e-3
_MOST_TRIANGULATED = 50_000


def draw_fans(time: np.ndarray, curves: Mapping[str, np.ndarray], look: Look) -> Figure:
    figure, all_axes = panels(len(curves), look)
    for axes, (name, values) in zip(all_axes, curves.items(), strict=True):
        low, lower, median, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        axes.fill_between(time, low, high, color="#CCE3F0", linewidth=0, label="central 90%")
        axes.fill_between(time, lower, upper, color="#80B8D8", linewidth=0, label="central 50%")
        axes.plot(time, median, **line(0), label="median")
        scale(axes, [median, high], look.wants_log(name))
        axes.margins(x=0)
        label(axes, look.time * is_lowest(axes, all_axes), look.summary(name, width=22))
    legend(figure)
    return figure


def _edges(column: np.ndarray) -> np.ndarray:
    levels = np.unique(column)
    if levels.size > 1 and levels.size**2 <= 4 * column.size:
        middles = (levels[1:] + levels[:-1]) / 2
        return np.r_[2 * levels[0] - middles[0], middles, 2 * levels[-1] - middles[-1]]
    # Saltelli's design repeats each value, which fills no further cell.
    return np.histogram_bin_edges(column, int(np.clip(np.sqrt(levels.size / 4), 2, 60)))


def _means(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> np.ndarray:
    counts, totals = (np.histogram2d(x, y, [_edges(x), _edges(y)], weights=w)[0] for w in (None, values))
    return (totals / np.where(counts > 0, counts, np.nan)).T


def _draw_threshold(axes: Axes, x: np.ndarray, y: np.ndarray, R0: np.ndarray, depends_on_others: bool) -> None:
    from matplotlib.tri import Triangulation

    x, y, R0 = (values[np.isfinite(R0)] for values in (x, y, R0))
    if x.size and (depends_on_others or x.size > _MOST_TRIANGULATED):
        x, y, R0 = (means[np.isfinite(means)] for means in [_means(x, y, values) for values in (x, y, R0)])
    if not (x.size > 3 and R0.min() < 1 < R0.max() and np.ptp(x) and np.ptp(y)):
        return
    triangles = Triangulation(x / np.ptp(x), y / np.ptp(y)).triangles
    contour = axes.tricontour(Triangulation(x, y, triangles), R0, [1], colors="white", linewidths=1.4)
    outline = [withStroke(linewidth=2.6, foreground="black")]
    contour.set_path_effects(outline)  # type: ignore[arg-type]
    words = "mean " * depends_on_others + "$R_0 = 1$"
    axes.plot([], [], color="white", linewidth=1.4, path_effects=outline, label=words)


def draw_heatmap(
    columns: Mapping[str, np.ndarray], names: tuple[str, str, str], R0: np.ndarray | None, others: bool, look: Look
) -> Figure:
    """The last of the names over the first two. `others` is whether more than those were varied."""
    x, y, values = (columns[name] for name in names)
    means, log = _means(x, y, values), look.wants_log(names[2])
    low, high = np.nanmin(means), np.nanmax(means)
    is_log = low > 0 and (high > 1e3 * low if log is None else log)
    figure, (axes,) = panels(1, look)
    norm = LogNorm() if is_log else None
    mesh = axes.pcolormesh(_edges(x), _edges(y), means, cmap="viridis", norm=norm, rasterized=True)
    colour_bar(axes, mesh, look.outcome(names[2]) + "\nmean over the other names" * others)
    if R0 is not None:
        _draw_threshold(axes, x, y, R0, others)
    label(axes, look.with_symbol(names[0]), look.with_symbol(names[1]))
    legend(figure)
    return figure


def _bars(
    sizes: Mapping[str, float], look: Look, height: float, least: float = _INVISIBLE
) -> tuple[Figure, Axes, list[str]]:
    """The names above the `least` share of the largest, from the smallest, and a figure with a row for each."""
    seen = {k: abs(v) for k, v in sizes.items() if np.isfinite(v)}
    names = [k for k in sorted(seen, key=seen.__getitem__) if seen[k] > least * max(seen.values())][-_MOST_BARS:]
    figure = new_figure(
        6.4 if any(name.partition("[")[0] in look.labels for name in names) else 4.6,
        0.9 + height * max(len(names), 4),
        look,
    )
    axes = figure.add_subplot()
    axes.set_yticks(range(len(names)), list(map(look.with_symbol, names)))
    axes.set_ylim(-0.7, max(len(names), 1) - 0.3)
    axes.axvline(0, color="black", linewidth=0.8)
    if not names:
        axes.text(0.5, 0.5, "No name has an effect.", fontsize=SMALL, ha="center", transform=axes.transAxes)
    return figure, axes, names


def draw_tornado(effects: Mapping[str, float], quantity: str, look: Look) -> Figure:
    figure, axes, names = _bars(effects, look, 0.18)
    values = np.array([effects[name] for name in names])
    axes.barh(range(len(names)), values, color=[COLOURS[int(value > 0)] for value in values])
    label(axes, quantity, "")
    return figure


def draw_sobol(indices: Mapping[str, Mapping[str, float]], quantity: str, look: Look) -> Figure:
    """Each name has `first` and `total`, with their limits."""
    figure, axes, names = _bars({name: row["total"] for name, row in indices.items()}, look, 0.32, -1)
    for kind, words, shift, colour in (("first", "first order", 0.2, COLOURS[5]), ("total", "total", -0.2, COLOURS[0])):
        values, low, high = ([indices[name][kind + end] for name in names] for end in ("", "_low", "_high"))
        rows = np.arange(len(names)) + shift
        axes.barh(rows, values, 0.38, color=colour, label=words)
        axes.hlines(rows, low, high, color="black", linewidth=0.8)
    label(axes, quantity, "")
    legend(figure)
    return figure
