"""Fits and comparisons of strategies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecojax.plots.style import COLOURS, MUTED, label, legend, line, new_figure, panels

_MARKERS = "osD^vP*X"


def draw_fit(fitted: Mapping[str, Any], curves: Mapping[str, Any], title: str) -> Figure:
    figure = new_figure(max(5.2, 3.6 * len(fitted)), 4.6, title)
    grid = figure.subplots(2, len(fitted), squeeze=False, sharex="col", height_ratios=[2, 1])
    for (above, below), (name, (times, observed, mean, residuals)) in zip(grid.T, fitted.items(), strict=True):
        above.plot(*curves.get(name, (times, mean)), **line(0), label="fit")
        above.plot(times, observed, "o", color="black", markersize=3.5, label="data")
        below.axhline(0, **MUTED)
        below.plot(times, residuals, "o", color="black", markersize=3.5)
        label(above, "", name)
        label(below, "time", "residual")
    legend(figure)
    return figure


def draw_trade_off(strategies: Mapping[str, tuple[float, float]], curve: np.ndarray, title: str) -> Figure:
    figure, (axes,) = panels(1, title)
    if len(curve):
        axes.plot(curve[:, 1], curve[:, 2], marker=".", **MUTED, label="best trade-off")
    for i, (name, point) in enumerate(strategies.items()):
        axes.plot(*point, _MARKERS[i % len(_MARKERS)], color=COLOURS[i % len(COLOURS)], markersize=7, label=name)
    label(axes, "spending", "burden")
    legend(figure)
    return figure
