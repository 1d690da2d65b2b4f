"""Ensembles and sensitivities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecojax.plots.style import COLOURS, label, legend, line, new_figure, panels, plain

_MOST_BARS = 25


def draw_fans(time: Any, curves: Mapping[str, Any], time_label: str, title: str) -> Figure:
    figure, all_axes = panels(len(curves), title)
    for axes, (name, values) in zip(all_axes, curves.items(), strict=True):
        low, lower, median, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        axes.fill_between(time, low, high, color="#CCE3F0", linewidth=0, label="central 90%")
        axes.fill_between(time, lower, upper, color="#80B8D8", linewidth=0, label="central 50%")
        axes.plot(time, median, **line(0), label="median")
        label(axes, time_label, name)
    legend(figure)
    return figure


def draw_heatmap(x: Any, y: Any, values: Any, names: tuple[str, str, str]) -> Figure:
    def edges(column: Any) -> Any:
        levels = np.unique(column)
        if levels.size > 1 and levels.size**2 <= 4 * column.size:
            middles = (levels[1:] + levels[:-1]) / 2
            return np.r_[2 * levels[0] - middles[0], middles, 2 * levels[-1] - middles[-1]]
        return int(np.clip(np.sqrt(column.size / 4), 2, 60))

    counts, across, up = np.histogram2d(x, y, [edges(x), edges(y)])
    means = np.histogram2d(x, y, [across, up], weights=values)[0] / np.where(counts > 0, counts, np.nan)
    figure, (axes,) = panels(1)
    figure.colorbar(axes.pcolormesh(across, up, means.T, cmap="viridis", rasterized=True), label=plain(names[2]))
    label(axes, *names[:2])
    return figure


def draw_tornado(effects: Mapping[str, float], quantity: str) -> Figure:
    names = sorted(effects, key=lambda name: abs(np.nan_to_num(effects[name])))[-_MOST_BARS:]
    values = np.array([effects[name] for name in names])
    figure = new_figure(5.2, 1.0 + 0.22 * max(len(names), 4))
    axes = figure.add_subplot()
    axes.barh(list(map(plain, names)), values, color=np.where(values > 0, COLOURS[1], COLOURS[0]))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(y=0.02)
    label(axes, quantity, "")
    return figure
