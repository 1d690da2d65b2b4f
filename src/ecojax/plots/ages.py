"""Age-structured populations."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from ecojax.plots.style import MUTED, label, legend, line, panels


def draw_ages(
    time: Any,
    ages: Any,
    density: Any,
    target: Any,
    states: Mapping[str, Any],
    controls: Mapping[str, tuple[Any, Any]],
    baseline: Mapping[str, Any] | None = None,
    title: str = "",
) -> Figure:
    """The age-time surface, the final profile, then a panel for each state and control."""
    figure, (surface, profile, *rest) = panels(2 + len(states) + len(controls), title)
    mesh = surface.pcolormesh(time, ages, density.T, cmap="viridis", shading="nearest", rasterized=True, vmin=0)
    figure.colorbar(mesh, ax=surface, label="density")
    label(surface, "time", "age")
    profile.plot(ages, density[-1], **line(0))
    if target is not None:
        profile.plot(ages, target, **line(2), label="target")
    label(profile, "age", "final density")
    for axes, (name, values) in zip(rest, states.items(), strict=False):
        axes.plot(time, values, **line(0), label="with control" if baseline else None)
        if baseline:
            axes.plot(time, baseline[name], **MUTED, label="without control")
            if values.min() > 0 and baseline[name].max() > 10 * values.max():
                axes.set_yscale("log")
        label(axes, "time", name)
    for axes, (name, outline) in zip(rest[len(states) :], controls.items(), strict=True):
        axes.plot(*outline, color=line(1)["color"])
        label(axes, "time", f"control {name}")
    legend(figure)
    return figure
