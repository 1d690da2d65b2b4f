"""Age-structured populations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ecojax.plots.courses import Painter
from ecojax.plots.look import Look, Panel
from ecojax.plots.style import colour_bar, label, legend, line, panels


def draw_ages(
    time: np.ndarray,
    ages: np.ndarray,
    density: np.ndarray,
    target: np.ndarray | None,
    shown: Sequence[Panel],
    look: Look,
) -> Figure:
    """The age-time surface, the final profile, then a panel for each state and control."""
    figure, (surface, profile, *rest) = panels(2 + len(shown), look, 3)
    mesh = surface.pcolormesh(time, ages, density.T, cmap="viridis", shading="nearest", rasterized=True, vmin=0)
    colour_bar(surface, mesh, "density")
    label(surface, look.time, "age")
    profile.plot(ages, density[-1], **line(0))
    if target is not None:
        profile.plot(ages, target, **line(2), label="target")
    label(profile, "age", "final density")
    Painter(look).draw(rest, shown)
    legend(figure)
    return figure
