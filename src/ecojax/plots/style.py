"""One look for every figure: colours safe for colour-blind readers, and dashes that survive greyscale."""

import os
import sys
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MUTED: dict[str, Any] = dict(color="#666666", linestyle="--", linewidth=1.2)


def line(index: int) -> dict[str, Any]:
    return dict(color=COLOURS[index % len(COLOURS)], linestyle=_DASHES[index % len(_DASHES)], linewidth=1.7)


def plain(text: str) -> str:
    """A user's text, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float, title: str = "") -> Figure:
    """A figure that `pyplot.show` and notebooks know of, where either is in use."""
    if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(width, height), layout="constrained")
    else:
        figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(plain(title), fontsize=11, wrap=True)
    return figure


def panels(count: int, title: str = "", columns: int | None = None) -> tuple[Figure, list[Any]]:
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure = new_figure(max(3.3 * columns, 5.2), 2.5 * rows + (1.1 if count == 1 else 0.6), title)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label(axes: Any, x: str, y: str) -> None:
    axes.set(xlabel=plain(x), ylabel=plain(y))
    axes.spines[["top", "right"]].set_visible(False)


def legend(figure: Figure) -> None:
    """One legend under the panels, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        per_entry = 0.7 + 0.075 * max(map(len, entries))
        columns = max(1, min(len(entries), int(figure.get_figwidth() / per_entry)))
        columns = -(-len(entries) // -(-len(entries) // columns))
        place: Any = "outside lower center"
        figure.legend(entries.values(), map(plain, entries), loc=place, ncols=columns, frameon=False)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    figure.savefig(path, dpi=200)
