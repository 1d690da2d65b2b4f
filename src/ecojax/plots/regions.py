"""The plane of two parameters, with its curves of bifurcations and the regions between them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ecojax.plots.look import Look, plain
from ecojax.plots.style import COLOURS, label, legend, new_figure

_SHADES = ("#DCEBF5", "#FBE5CF", "#D5F0E5", "#F3DDEA", "#F9F4C4", "#E2E2E2", "#C5D3EE", "#E5D2BC", "#C4DEB8", "#F2C6C2")
_LINES = dict(fold=(COLOURS[1], "-"), hopf=(COLOURS[0], "-"), transcritical=(COLOURS[6], ":"))
_LINES |= {"subcritical hopf": (COLOURS[0], "--"), "period-doubling": (COLOURS[2], "-.")}
_MARKERS = {"cusp": "^", "bogdanov-takens": "s", "bautin": "D"}


def draw_chart(
    names: Sequence[str],
    spans: np.ndarray,
    curves: Sequence[tuple[str, np.ndarray]],
    points: Sequence[tuple[str, np.ndarray]],
    regions: np.ndarray,
    words: Sequence[str],
    look: Look,
) -> Figure:
    """`regions` has, for each cell over the two names, the place of its `words`."""
    figure = new_figure(5.6, 4.3 + 0.15 * len(words), look)
    axes, shades = figure.add_subplot(), np.resize(_SHADES, len(words))
    colours, extent = ListedColormap(shades), tuple(spans.ravel())
    axes.imshow(regions.T, colours, origin="lower", extent=extent, aspect="auto", vmin=-0.5, vmax=len(words) - 0.5)
    for kind, values in curves:
        colour, style = _LINES.get(kind, (COLOURS[3], "-"))
        axes.plot(*values.T, style, color=colour, linewidth=1.4, label=kind)
    for kind, values in points:
        axes.plot(*values, _MARKERS[kind], color="black", markerfacecolor="white", markersize=5, label=kind, zorder=5)
    for shade, own in zip(shades, words, strict=True):
        axes.fill([], [], facecolor=shade, edgecolor="#999999", linewidth=0.5, label=plain(own))
    axes.set(xlim=spans[0], ylim=spans[1])
    label(axes, *(look.words(name, width=30) for name in names))
    legend(figure)
    return figure
