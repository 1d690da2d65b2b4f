"""States and controls over time."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from ecojax.plots.style import MUTED, label, legend, line, new_figure, panels

_MOST_PANELS = 12


def draw_course(
    time: Any,
    states: Mapping[str, Any],
    controls: Mapping[str, tuple[Any, Any]],
    baseline: Mapping[str, Any] | None = None,
    title: str = "",
) -> Figure:
    """A column of panels for the states, beside one for the controls. Very many states share a panel.

    Each control comes with its own times.
    """
    groups = [[name] for name in states] if len(states) <= _MOST_PANELS else [list(states)]
    columns = 1 if len(groups) <= 4 else 2
    rows = -(-len(groups) // columns)
    height = 1.1 + max(1.6 * rows, 1.2 * len(controls), 2.4)
    figure = new_figure(max(3.8 * (columns + bool(controls)), 5.5), height, title)
    halves = figure.add_gridspec(1, 1 + bool(controls), width_ratios=[columns] + [1] * bool(controls), wspace=0.08)
    places = halves[0].subgridspec(rows, columns)
    for index, group in enumerate(groups):
        axes = figure.add_subplot(places[index % rows, index // rows])
        for name in group:
            axes.plot(time, states[name], **line(0), label="with control" if baseline else None)
            if baseline:
                axes.plot(time, baseline[name], **MUTED, label="without control")
        last = index % rows == rows - 1 or index == len(groups) - 1
        label(axes, "time" if last else "", group[0] if len(group) == 1 else f"{len(group)} states")
    places = halves[-1].subgridspec(len(controls), 1) if controls else places
    for index, (name, outline) in enumerate(controls.items()):
        axes = figure.add_subplot(places[index])
        axes.plot(*outline, color=line(1)["color"])
        label(axes, "time" if index == len(controls) - 1 else "", f"control {name}")
    legend(figure)
    return figure


def draw_alternatives(runs: Mapping[str, tuple[Any, Mapping[str, Any]]], title: str = "") -> Figure:
    """A panel for each quantity, with a line for each labelled run `(time, quantities)` that has it."""
    names = list(dict.fromkeys(name for _, quantities in runs.values() for name in quantities))
    figure, all_axes = panels(len(names), title)
    for axes, name in zip(all_axes, names, strict=True):
        for index, (run, (time, quantities)) in enumerate(runs.items()):
            if name in quantities:
                axes.plot(time, quantities[name], **line(index), label=run if len(runs) > 1 else None)
        label(axes, "time", name)
    legend(figure)
    return figure
