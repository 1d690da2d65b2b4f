"""Phase portraits and bifurcation diagrams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecojax.plots.style import COLOURS, label, legend, new_figure, panels, plain

_EQUILIBRIA = {
    True: ("stable", "o", "black"),
    False: ("unstable", "o", "white"),
    None: ("undecided", "D", "#999999"),
}
_POINTS = dict(hopf="s", fold="o", transcritical="^", pitchfork="v")


def draw_portrait(names: Sequence[str], paths: Sequence[Any], points: Any, stable: Sequence[Any], title: str) -> Figure:
    figure = new_figure(5.6, 5.0, title)
    axes: Any = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    for path in paths:
        axes.plot(*path.T, color=COLOURS[0], linewidth=0.8, alpha=0.7)
        axes.plot(*path[:1].T, ".", color=COLOURS[0], label="start")
    for point, verdict in zip(points, stable, strict=True):
        name, marker, fill = _EQUILIBRIA[verdict]
        axes.plot(*point[:, None], marker, color="black", markerfacecolor=fill, markersize=8, label=name, zorder=5)
    label(axes, *names[:2])
    if len(names) == 3:
        axes.set_zlabel(plain(names[2]))
        axes.set_box_aspect(None, zoom=0.88)
    legend(figure)
    return figure


def draw_diagram(
    name: str, states: Sequence[str], branches: Any, points: Any, cycles: np.ndarray, title: str
) -> Figure:
    figure, all_axes = panels(len(states), title)
    for i, (axes, state) in enumerate(zip(all_axes, states, strict=True)):
        for branch in branches:
            for stable, word, style in ((False, "unstable", "--"), (True, "stable", "-")):
                values = np.where(branch.stable == stable, branch.states[state], np.nan)
                axes.plot(
                    branch.parameter,
                    values,
                    style,
                    color=COLOURS[0] if stable else "#777777",
                    label=word,
                    zorder=2 + stable,
                )
        if len(cycles):
            low, high = cycles[:, 1 + i], cycles[:, 1 + len(states) + i]
            axes.vlines(
                cycles[:, 0],
                low,
                high,
                color=COLOURS[2],
                alpha=0.45,
                linewidth=1.5,
                label="limit cycle",
                zorder=1,
            )
        for point in points:
            marker = _POINTS[point.kind]
            axes.plot(
                point.parameter,
                point.state[state],
                marker,
                color=COLOURS[1],
                label=point.kind,
                zorder=5,
                markersize=5,
            )
        shown = np.concatenate([[0.0], *(branch.states[state] for branch in branches), cycles[:, 1 + len(states) + i]])
        if (
            shown.max() > 50 * (usual := np.quantile(shown[shown > 0], 0.3) if shown.any() else np.inf)
            and shown.max() > 1e3 * usual
        ):
            axes.set_yscale("symlog", linthresh=usual)
        label(axes, name, state)
    legend(figure)
    return figure
