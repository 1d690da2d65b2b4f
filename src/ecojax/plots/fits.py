"""Fits to data: their bands, forecasts, profiles and residuals."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ecojax.plots.look import FitPanel, Look, plain
from ecojax.plots.style import COLOURS, MUTED, PAGE, label, legend, line, new_figure, panels, scale

_FITS_IN_A_ROW = 3
_WIDE_RANGE = 30


def _points(axes: Axes, x: np.ndarray, y: np.ndarray, words: str | None = None, colour: str = "black") -> None:
    axes.plot(x, y, "o", color=colour, markersize=2.5, label=words)


def _band(axes: Axes, time: np.ndarray, limits: np.ndarray, colour: str, alpha: float, words: str) -> None:
    if limits.size:
        axes.fill_between(time, *limits, color=colour, alpha=alpha, linewidth=0, label=words)


def _words(panel: FitPanel, look: Look, are_increments: bool) -> str:
    return plain("increase in " * are_increments + look.labels.get(panel.name, panel.name), 28)


def _draw_one(axes: Axes, panel: FitPanel) -> None:
    _band(axes, panel.curve_time, panel.spread, COLOURS[0], 0.15, "95% of data")
    _band(axes, panel.curve_time, panel.band, COLOURS[0], 0.35, "95% for the fit")
    axes.plot(panel.curve_time, panel.curve, **line(0), label="fit")
    _points(axes, panel.time, panel.observed, "data")


def draw_fit(fitted: Sequence[FitPanel], look: Look) -> Figure:
    columns = 2 if len(fitted) == 4 else min(len(fitted), _FITS_IN_A_ROW)
    rows = -(-len(fitted) // columns)
    figure = new_figure(4.6 if columns == 1 else PAGE, 0.6 + rows * (3.2 if rows == 1 else 2.4), look)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2, 1] * rows)
    for k, panel in enumerate(fitted):
        above = figure.add_subplot(grid[k // columns * 2, k % columns])
        below = figure.add_subplot(grid[k // columns * 2 + 1, k % columns], sharex=above)
        _draw_one(above, panel)
        above.tick_params(labelbottom=False)
        scale(above, [panel.observed], look.wants_log(panel.name))
        below.axhline(0, **MUTED)
        _points(below, panel.time, panel.residuals)
        label(above, "", _words(panel, look, panel.total is not None))
        label(below, look.time, "residual")
    legend(figure)
    return figure


def draw_forecast(fitted: Sequence[FitPanel], ahead: Mapping[str, tuple[np.ndarray, np.ndarray]], look: Look) -> Figure:
    """`ahead` has for each series its later times, and there its lower limit, median and upper limit."""
    figure, all_axes = panels(len(fitted), look, _FITS_IN_A_ROW)
    for axes, panel in zip(all_axes, fitted, strict=True):
        time, limits = ahead[panel.name]
        seen = panel.observed if panel.total is None else panel.total - panel.observed.sum() + panel.observed.cumsum()
        if panel.total is None:
            _draw_one(axes, panel)
        else:
            _points(axes, panel.time, seen, "data")
        _band(axes, time, limits[::2], COLOURS[1], 0.25, "band of the forecast")
        axes.plot(time, limits[1], **line(1), label="forecast")
        scale(axes, [np.concatenate([seen, limits[2]])], look.wants_log(panel.name))
        label(axes, look.time, _words(panel, look, False))
    legend(figure)
    return figure


def draw_profiles(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], levels: np.ndarray, look: Look) -> Figure:
    figure, all_axes = panels(len(curves), look)
    for axes, (name, (values, falls)), level in zip(all_axes, curves.items(), levels, strict=True):
        axes.plot(values, falls, **line(0), label="profile")
        axes.axhline(level, **MUTED, label="end of the 95% interval")
        axes.set_ylim(-0.05 * level, 2 * level)
        if values.min() > 0 and values.max() > _WIDE_RANGE * values.min():
            axes.set_xscale("log")
        label(axes, look.with_symbol(name), "fall in log-likelihood")
    legend(figure)
    return figure


def draw_residuals(fitted: Sequence[FitPanel], look: Look) -> Figure:
    figure, (by_time, by_size, by_rank) = panels(3, look)
    for k, panel in enumerate(fitted):
        colour, count = COLOURS[k % len(COLOURS)], panel.residuals.size
        _points(by_time, panel.time, panel.residuals, _words(panel, look, False) if len(fitted) > 1 else None, colour)
        _points(by_size, panel.fitted, panel.residuals, colour=colour)
        _points(by_rank, special.ndtri((np.arange(count) + 0.5) / count), np.sort(panel.residuals), colour=colour)
    by_rank.axline((0, 0), slope=1, **MUTED)
    for axes, words in ((by_time, look.time), (by_size, "prediction")):
        axes.axhline(0, **MUTED)
        label(axes, words, "residual")
    label(by_rank, "normal quantile", "residual")
    legend(figure)
    return figure
