"""One look for every figure: colours safe for colour-blind readers, and dashes that survive greyscale."""

import sys
import threading
from collections.abc import Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from ecojax.plots.look import Look, plain

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
GREY = "#666666"
MUTED: dict[str, Any] = dict(color=GREY, linestyle="--", linewidth=1.0)
# In inches and points: a journal's page, and type that needs no shrinking to fit it.
PAGE, LARGE, SMALL = 7.0, 9, 8
_PRINT_DPI = 300
# A curve is flat if it is this much smaller than its panel, for all but this share of the time.
_FLAT, _RAISED_SHARE = 0.02, 0.2
_MANY_ORDERS, _MOST_ORDERS = 1e3, 1e9


class PrintFigure(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        """At 300 dots an inch, and with the fonts that publishers accept."""
        if mpl.rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", _PRINT_DPI)
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_html_(self) -> str | None:
        # A notebook shows a cell's value, and then every figure that is still open.
        if "matplotlib.pyplot" in sys.modules and "inline" in mpl.get_backend():
            sys.modules["matplotlib.pyplot"].close(self)
        return super()._repr_html_()  # type: ignore[misc]


def line(index: int) -> dict[str, Any]:
    return dict(color=COLOURS[index % len(COLOURS)], linestyle=_DASHES[index % len(_DASHES)], linewidth=1.4)


def new_figure(width: float, height: float, look: Look) -> Figure:
    """A figure that `pyplot.show` and notebooks know of, where either is in use."""
    size = look.size or (width, height + 0.25 * bool(look.title))
    has_pyplot = "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules
    if has_pyplot and threading.current_thread() is threading.main_thread():
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained", FigureClass=PrintFigure)
    else:
        figure = PrintFigure(figsize=size, layout="constrained")
    if look.title:
        figure.suptitle(plain(look.title, int(12.5 * size[0])), fontsize=LARGE + 1)
    return figure


def panels(count: int, look: Look, most_columns: int = 4) -> tuple[Figure, list[Axes]]:
    """In reading order."""
    columns = min(count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4, most_columns)
    if look.size:
        columns = min(columns, max(1, int(look.size[0] / 1.6)))
    rows = -(-count // columns)
    height = (2.9 if count == 1 else 2.1 if rows == 1 or columns < 3 else 1.6) * rows + 0.45
    figure = new_figure(4.6 if columns == 1 else PAGE, height, look)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def is_lowest(axes: Axes, all_axes: list[Axes]) -> bool:
    place: Any = axes.get_subplotspec()
    return all_axes.index(axes) + place.get_geometry()[1] >= len(all_axes)


def label(axes: Axes, x: str, y: str) -> None:
    axes.set_xlabel(x, fontsize=LARGE)
    axes.set_ylabel(y, fontsize=LARGE)
    axes.spines[["top", "right"]].set_visible(False)
    _style_ticks(axes)


def _style_ticks(axes: Axes) -> None:
    axes.tick_params(which="both", labelsize=SMALL)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(SMALL)
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useMathText(True)
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-3, 4 + (axis is axes.xaxis)))


def colour_bar(axes: Axes, mesh: ScalarMappable, words: str = "") -> None:
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02)
    bar.set_label(words, fontsize=LARGE)
    bar.ax.yaxis.set_offset_position("left")
    _style_ticks(bar.ax)


def _looks_flat(curves: list[np.ndarray]) -> bool:
    """Whether a curve of many orders of magnitude would lie along the axis. Its values are evenly spaced."""
    top = max(curve.max(initial=0) for curve in curves)

    def is_flat(curve: np.ndarray) -> bool:
        if not curve.size or np.mean(curve > 0) < 0.6:
            return False
        is_wide = top > _MANY_ORDERS * np.quantile(curve[curve > 0], 0.1) or curve.max() < _FLAT * top
        return bool(is_wide and np.mean(curve > _FLAT * top) < _RAISED_SHARE)

    return any(map(is_flat, curves))


def evenly(time: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Each column, at even times."""
    times = np.linspace(time[0], time[-1], 400)
    return [np.interp(times, time, column) for column in np.reshape(values, (len(time), -1)).T]


def _has_sign(values: np.ndarray) -> bool:
    return bool(values.min() < -1e-9 * values.max())


def needs_log(curves: Iterable[np.ndarray]) -> bool:
    """Their values are evenly spaced."""
    known = [curve[np.isfinite(curve)] for curve in curves]
    values = np.concatenate([[], *known])
    return bool(values.any()) and not _has_sign(values) and _looks_flat(known)


def scale(axes: Axes, curves: Iterable[np.ndarray], log: bool | None) -> None:
    """Give the vertical axis a log scale if that is asked for, or if None is and some curve needs one."""
    known = [curve[np.isfinite(curve)] for curve in curves]
    values = np.concatenate([[], *known])
    if not values.any() or not (needs_log(known) if log is None else log):
        return
    top = np.abs(values).max()
    if _has_sign(values):
        axes.set_yscale("symlog", linthresh=top / _MANY_ORDERS)
        return
    axes.set_yscale("log", nonpositive="mask")
    least_top = min(curve.max() for curve in known if curve.max(initial=0) > 0)
    if values[values > 0].min() < (floor := min(top / _MOST_ORDERS, least_top / _MANY_ORDERS)):
        axes.set_ylim(floor, 3 * top)


def legend(figure: Figure) -> None:
    """One legend under the panels, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        per_entry = 0.6 + 0.062 * max(len(name.translate(dict.fromkeys(map(ord, "$_{}")))) for name in entries)
        columns = max(1, min(len(entries), int(figure.get_figwidth() / per_entry)))
        columns = -(-len(entries) // -(-len(entries) // columns))
        place: Any = "outside lower center"
        figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False, fontsize=SMALL)
