"""From a problem, its curves and the user's choices to what `plots` draws."""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from ecojax.core.curves import AbstractCurves, outlines
from ecojax.core.errors import InputError
from ecojax.core.groups import Groups, by_array, split_entry
from ecojax.core.named import Named
from ecojax.core.options import option
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, known_bounds
from ecojax.core.stamping import untitled
from ecojax.plots.look import MOST_LINES, Look, Panel, Series
from ecojax.simulation.pulse_record import PulseRecord
from ecojax.structure.roles import roles_of

Log: TypeAlias = bool | str | Sequence[str] | None
Size: TypeAlias = tuple[float, float] | None
MOST_PANELS = 24
_SMALLEST, _LARGEST = 1, 50
_MARGIN = 0.025


def look_of(problem: Problem) -> Look:
    summaries = {name: "mean" if name in problem.bounds else "total" for name in problem._groups.arrays}
    return Look(problem.title, problem.labels, summaries, tuple(problem.initial))


def as_size(size: object) -> Size:
    if size is None:
        return None
    sides = list(size) if isinstance(size, tuple | list) else []
    if len(sides) != 2 or not all(isinstance(s, numbers.Real) and _SMALLEST <= float(s) <= _LARGEST for s in sides):
        raise InputError(
            f"{option('size')} must be a width and a height, each from {_SMALLEST} to {_LARGEST} inches, not {size}."
        )
    return float(sides[0]), float(sides[1])


def with_choices(
    look: Look, size: Size, log: Log = None, names: Iterable[str] = (), groups: Groups | None = None
) -> Look:
    """`log` may be any of the names."""
    if isinstance(log, str | list | tuple):
        log = (groups or Groups()).known("name for a log axis", [log] if isinstance(log, str) else log, names)
    elif not isinstance(log, bool | None):
        raise InputError(f"log must be True, False or a list of names, not {log!r}.")
    return dataclasses.replace(look, log=log, size=as_size(size))


def chosen_names(
    groups: Groups, names: Sequence[str], states: Sequence[str], controls: Sequence[str] = ()
) -> list[str]:
    """Those given, or as many as a page has room for."""
    if names:
        return list(dict.fromkeys(groups.known("name to draw", names, [*states, *controls])))
    controls = controls[: max(MOST_PANELS // 3, MOST_PANELS - len(states))]
    return [*states[: MOST_PANELS - len(controls)], *controls]


def as_one(curves: AbstractCurves | Named, name: str, look: Look) -> np.ndarray:
    """A name or an entry as it is, and an array as its total or mean."""
    if name not in look.summaries:
        return np.asarray(curves[name])
    values = [np.asarray(curves[entry]) for entry in by_array(curves)[name]]
    return np.mean(values, axis=0) if look.summaries[name] == "mean" else np.sum(values, axis=0)


def _series(curves: AbstractCurves, name: str, groups: Groups) -> Series:
    drawn, entries = outlines(curves), groups.entries(name)
    values = np.column_stack([drawn[entry][1] for entry in entries])
    labels = tuple(", ".join(split_entry(entry)[1]) for entry in entries) if name in groups.arrays else ()
    if 0 < len(labels) <= MOST_LINES and labels[0].isdecimal():
        labels = tuple(f"{groups.arrays[name][0].root} = {label}" for label in labels)
    return Series(drawn[entries[0]][0], values, labels)


def panel_of(problem: Problem, name: str, curves: AbstractCurves, other: AbstractCurves | None) -> Panel:
    groups, bounds = problem._groups, None
    series = _series(curves, name, groups)
    if split_entry(name)[0] in problem.bounds:
        bounds = known_bounds(problem)[:, controls_of(problem).places(name).ravel()]
        # Rounded to a millionth of its range, a control that is never used does not magnify its noise.
        if 0 < (unit := 1e-6 * np.ptp(bounds)) < 1e-4:
            series = series._replace(values=np.round(series.values / unit) * unit)
    over = ", ".join(index.root for index in groups.arrays.get(name, ()))
    return Panel(name, series, None if other is None else _series(other, name, groups), bounds, over)


def with_pulses(problem: Problem, panel: Panel, pulses: PulseRecord) -> Panel:
    """Amounts as stems, and in discrete time the states as points. A heat map stays as it is."""
    roles, entries = roles_of(untitled(problem)), problem._groups.entries(panel.name)
    first, last = panel.series.time[[0, -1]]
    panel = panel._replace(span=(first - _MARGIN * (last - first), last + _MARGIN * (last - first)))
    if len(entries) > MOST_LINES or split_entry(panel.name)[0] not in roles.sudden:
        return panel._replace(drawn_as="points" if roles.is_discrete and panel.bounds is None else "curve")
    values = np.column_stack([pulses.amounts[entry] for entry in entries])
    read = np.isfinite(values).all(axis=1)
    series = panel.series._replace(time=pulses.time[read], values=values[read])
    return panel._replace(series=series, drawn_as="stems")
