"""States and controls over time."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ecojax.plots.look import MOST_LINES, Look, Panel, Series, plain
from ecojax.plots.style import (
    COLOURS,
    GREY,
    MUTED,
    SMALL,
    colour_bar,
    evenly,
    is_lowest,
    label,
    legend,
    line,
    panels,
    scale,
)

_MOST_TICKS, _LABEL_WIDTH, _MOST_DOTS = 8, 18, 120
# A bound is drawn if the control then still fills this share of its panel.
_LEAST_SHARE = 0.05


def _draw_bounds(axes: Axes, values: np.ndarray, bounds: np.ndarray) -> None:
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    for own, place, edge, words in ((bounds[0], 0.02, "bottom", "lower"), (bounds[1], 0.98, "top", "upper")):
        for bound in np.unique(own[np.isfinite(own)]):
            spread = max(high, bound) - min(low, bound)
            if not high > low or max(high - low, np.abs([low, high]).max()) >= _LEAST_SHARE * spread:
                axes.axhline(bound, color=GREY, linestyle=":", linewidth=0.9, label="bounds", zorder=1)
            elif np.ptp(own) == 0:
                note = f"{words} bound {bound:g}"
                axes.text(0.98, place, note, size=SMALL - 1, color=GREY, ha="right", va=edge, transform=axes.transAxes)
                axes.margins(y=0.14)
    # A flat control has been given a range of its own, which a bound within it would not narrow.
    axes.autoscale_view()


def _draw_heat_map(axes: Axes, panel: Panel, look: Look) -> None:
    time, values, groups = panel.series
    top = np.nanmax(values, initial=0)
    if look.wants_log(panel.name) and top > 0:
        norm: Normalize = LogNorm(max(values[values > 0].min(), 1e-6 * top), top, clip=True)
    elif panel.bounds is not None and np.isfinite(least := panel.bounds.min()) and top > least:
        norm = Normalize(least, top)
    else:
        norm = Normalize()
    edges, means = np.arange(len(groups) + 1) - 0.5, (values[1:] + values[:-1]).T / 2
    colours = "viridis" if panel.bounds is None else "Oranges"
    colour_bar(axes, axes.pcolormesh(time, edges, means, cmap=colours, norm=norm, rasterized=True))
    shown = range(0, len(groups), -(-len(groups) // _MOST_TICKS))
    axes.set_yticks(shown, [plain(groups[i]) for i in shown])


def _sampled(panel: Panel, series: Series) -> list[np.ndarray]:
    if panel.drawn_as == "stems":
        return [np.append(column, 0) for column in series.values.T]
    return list(evenly(series.time, series.values))


def _dots(panel: Panel) -> dict[str, Any]:
    """They shrink as they crowd, and many are left out."""
    count = len(panel.series.time)
    if panel.drawn_as == "curve" or (panel.drawn_as == "points" and count > _MOST_DOTS):
        return {}
    dots = dict(marker="o", markersize=float(np.clip(120 / max(count, 1), 1, 3.5)))
    return dots | (dict(linestyle="none") if panel.drawn_as == "stems" else {})


class Painter:
    """It gives each group one style throughout a figure. `courses` are the words for a series and its other."""

    def __init__(self, look: Look, courses: tuple[str, str] = ("with control", "without control")) -> None:
        self.look, self.courses = look, courses
        self.styles: dict[str, int] = {}
        self.is_paired = False

    def _draw_lines(self, axes: Axes, panel: Panel) -> None:
        (time, values, groups), other = panel.series, panel.other
        dots = _dots(panel)
        if not groups:
            colour, words = COLOURS[panel.bounds is not None and not other], self.courses[0] if other else None
            axes.plot(time, values, color=colour, linewidth=1.4, label=words, zorder=3, **dots)
            if panel.drawn_as == "stems":
                axes.vlines(time, 0, values[:, 0], color=colour, linewidth=1)
            if other:
                axes.plot(other.time, other.values, **MUTED, label=self.courses[1])
            return
        for k, group in enumerate(groups):
            style = line(self.styles.setdefault(group, len(self.styles)))
            if self.is_paired:
                style["linestyle"] = "-"
            axes.plot(time, values[:, k], **(style | dots), label=plain(group))
            if panel.drawn_as == "stems":
                axes.vlines(time, 0, values[:, k], color=style["color"], linewidth=0.7, alpha=0.5)
            if other:
                axes.plot(other.time, other.values[:, k], color=style["color"], linestyle="--", linewidth=0.7)
        if other:
            axes.plot([], [], **MUTED, label=self.courses[1])

    def draw(self, all_axes: list[Axes], shown: Sequence[Panel]) -> None:
        look, self.is_paired = self.look, any(panel.other for panel in shown)
        for axes, panel in zip(all_axes, shown, strict=False):
            kind, time = "" if panel.bounds is None else "control", look.time * is_lowest(axes, all_axes)
            if len(panel.series.groups) > MOST_LINES:
                _draw_heat_map(axes, panel, look)
                axes.set_title(look.words(panel.name, kind, 2 * _LABEL_WIDTH), fontsize=SMALL + 1, loc="left")
                label(axes, time, look.words(panel.over))
                continue
            self._draw_lines(axes, panel)
            curves = [c for series in filter(None, (panel.series, panel.other)) for c in _sampled(panel, series)]
            log = look.wants_log(panel.name)
            if panel.bounds is not None:
                _draw_bounds(axes, np.array(curves), panel.bounds)
            scale(axes, curves, log if panel.bounds is None else bool(log) and look.log is not True)
            axes.margins(x=0)
            if panel.span is not None:
                axes.set_xlim(panel.span)
            label(axes, time, look.words(panel.name, kind, _LABEL_WIDTH))


def panels_for(shown: Sequence[Panel], look: Look, more: int = 0) -> tuple[Figure, list[Axes]]:
    has_maps = any(len(panel.series.groups) > MOST_LINES for panel in shown)
    return panels(len(shown) + more, look, (2 if len(shown) <= 6 else 3) if has_maps else 4)


def draw_course(shown: Sequence[Panel], look: Look, are_constants: bool = False) -> Figure:
    """`are_constants` is whether two courses differ in chosen constants alone."""
    figure, all_axes = panels_for(shown, look)
    (Painter(look, ("as chosen", "as given")) if are_constants else Painter(look)).draw(all_axes, shown)
    legend(figure)
    return figure


def draw_robust(shown: Sequence[Panel], costs: Mapping[str, np.ndarray], look: Look) -> Figure:
    """The schedules, and the distribution of each one's cost."""
    figure, all_axes = panels_for(shown, look, 1)
    robust, nominal = costs
    Painter(look, (robust, nominal)).draw(all_axes, shown)
    axes = all_axes[-1]
    # With groups, each colour is taken.
    own = line(0) | dict(color="black") if any(panel.series.groups for panel in shown) else line(0)
    for (name, values), style in zip(costs.items(), (own, MUTED), strict=True):
        axes.plot(np.sort(values), np.arange(1, values.size + 1) / values.size, **style, label=name)
    if look.wants_log("cost"):
        axes.set_xscale("log")
    label(axes, look.words("cost"), "share of members below")
    legend(figure)
    return figure


def draw_alternatives(
    runs: Mapping[str, tuple[np.ndarray, Mapping[str, np.ndarray]]], look: Look, controls: Collection[str] = ()
) -> Figure:
    """A panel for each quantity, with a line for each run `(time, quantities)` that has it, under its legend text."""
    names = list(dict.fromkeys(name for _, quantities in runs.values() for name in quantities))
    figure, all_axes = panels(len(names), look)
    for axes, name in zip(all_axes, names, strict=True):
        curves = []
        for index, (run, (time, quantities)) in enumerate(runs.items()):
            if name in quantities:
                axes.plot(time, quantities[name], **line(index), label=run if len(runs) > 1 else None)
                curves += evenly(time, quantities[name])
        log, is_control = look.wants_log(name), name in controls
        scale(axes, curves, bool(log) and look.log is not True if is_control else log)
        axes.margins(x=0)
        label(axes, look.time * is_lowest(axes, all_axes), look.summary(name, "control" * is_control, _LABEL_WIDTH))
    legend(figure)
    return figure
