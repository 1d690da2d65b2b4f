"""Many paths over time, and a rule over the states."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecojax.plots.courses import Painter, panels_for
from ecojax.plots.look import MOST_LINES, Look, Panel
from ecojax.plots.style import COLOURS, GREY, colour_bar, is_lowest, label, legend, line, panels

_DRAWN_PATHS, _DRAWN_POINTS = 3, 300
_RANGE = "nine paths in ten"


def _draw_spread(axes: Axes, panel: Panel, time: np.ndarray, paths: np.ndarray) -> None:
    if len(panel.series.groups) > MOST_LINES or not np.ptp(paths, axis=0).any():
        return
    for k, (low, high) in enumerate(zip(*np.quantile(paths, [0.05, 0.95], axis=0).transpose(0, 2, 1), strict=True)):
        colour = line(k)["color"] if panel.series.groups else COLOURS[panel.bounds is not None]
        words = None if panel.series.groups or panel.bounds is not None else _RANGE
        axes.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0, label=words)
    if not panel.series.groups:
        axes.plot(time, paths[:_DRAWN_PATHS, :, 0].T, color=GREY, linewidth=0.4, zorder=2, label="single paths")


def draw_paths(
    shown: Sequence[Panel],
    time: np.ndarray,
    paths: Sequence[np.ndarray],
    falls: Mapping[str, tuple[float, np.ndarray]],
    look: Look,
) -> Figure:
    """Draw each panel's mean over its paths, and the chance that each state in `falls` has reached its level."""
    figure, all_axes = panels_for(shown, look, bool(falls))
    for axes, panel, own in zip(all_axes, shown, paths, strict=False):
        _draw_spread(axes, panel, time, own)
    Painter(look).draw(all_axes, shown)
    if any(axes.collections for axes in all_axes) and not any(panel.series.groups for panel in shown):
        all_axes[0].plot([], [], **line(0), label="mean")
    for k, (name, (level, chances)) in enumerate(list(falls.items())[:MOST_LINES]):
        all_axes[-1].plot(time, chances, **line(k + 2), label=f"{look.words(name)} falls to {level:g}")
        all_axes[-1].margins(x=0)
        label(all_axes[-1], look.time, "chance so far")
    legend(figure)
    return figure


class RuleMap(NamedTuple):
    """Each control over two coordinates, of which the first may be the time, `t`.

    Attributes:
        axes: the edges of the cells along each.
        controls: by name, with a row for each of the second coordinate's values.
        visited: the second coordinate of each path over the first, if that is the time; else both of each path.
    """

    names: tuple[str, str]
    axes: tuple[np.ndarray, np.ndarray]
    controls: Mapping[str, np.ndarray]
    visited: tuple[np.ndarray, np.ndarray]


def draw_rule(rule: RuleMap, look: Look) -> Figure:
    """Draw each control in colours, with where the paths go."""
    figure, all_axes = panels(len(rule.controls), look, 2)
    (across, up), (x, y) = rule.names, rule.visited
    for axes, (name, values) in zip(all_axes, rule.controls.items(), strict=True):
        mesh = axes.pcolormesh(*rule.axes, values, cmap="Oranges", rasterized=True)
        colour_bar(axes, mesh, look.words(name, "control", 30))
        if across == "t":
            low, middle, high = np.quantile(y, [0.05, 0.5, 0.95], axis=0)
            axes.plot(x, middle, **line(0), label="median path" if len(y) > 1 else "the path")
            if len(y) > 1:
                axes.plot(x, np.c_[low, high], color=COLOURS[0], linestyle="--", linewidth=0.9, label=_RANGE)
        else:
            dots = x[:_DRAWN_POINTS], y[:_DRAWN_POINTS], "."
            axes.plot(*dots, markersize=2 if len(x) > 1 else 8, color=COLOURS[0], label="where the paths are")
        axes.set(xlim=rule.axes[0][[0, -1]], ylim=rule.axes[1][[0, -1]])
        for name, set_scale, edges in zip(rule.names, (axes.set_xscale, axes.set_yscale), rule.axes, strict=True):
            if name != "t" and look.wants_log(name):
                set_scale("symlog", linthresh=np.abs(edges[edges != 0]).min())
        label(axes, (look.time if across == "t" else look.words(across)) * is_lowest(axes, all_axes), look.words(up))
    legend(figure)
    return figure
