"""An optimum in words: what to do, what that saves, and how sure it is."""

import itertools
from collections.abc import Iterator

import numpy as np

from ecojax.analysis.sensitivity import Sensitivity
from ecojax.core.curves import outlines
from ecojax.core.groups import split_entry
from ecojax.core.readings import controls_of, idle_in_words, known_bounds
from ecojax.core.stamping import untitled
from ecojax.expressions.typeset import name_in_math
from ecojax.optimization.pontryagin import Evidence
from ecojax.optimization.solution import Solution
from ecojax.reports.page import Block, table, text
from ecojax.structure.roles import roles_of

_MOST_ARCS, _MOST_ENTRIES, _NAMED = 6, 7, 3
# Shares of a control's size, and of the horizon, that are not worth a mention.
_SLIGHT, _BRIEF = 0.01, 0.002


def _arc(values: np.ndarray, bounds: np.ndarray, size: float) -> str:
    first, last, least, most = values[0], values[-1], values.min(), values.max()
    for bound, side in zip(bounds, ("lower", "upper"), strict=True):
        if np.abs(np.median(values) - bound) <= 1e-3 * size:
            return f"at its {side} bound, {bound:.4g},"
    if most - least <= _SLIGHT * size:
        return f"at about {values.mean():.3g}"
    if np.abs(np.diff(values)).sum() > abs(last - first) + 5 * _SLIGHT * size:
        return f"between {least:.3g} and {most:.3g}"
    return f"{'rising' if last > first else 'falling'} from {first:.3g} to {last:.3g}"


def _course(time: np.ndarray, values: np.ndarray, switches: np.ndarray, bounds: np.ndarray) -> str:
    if bounds[0] == bounds[1]:
        return f"Held at {bounds[0]:.4g}."
    size = min(np.ptp(bounds), np.abs(values).max())
    size = max(size, _SLIGHT * np.ptp(bounds)) if size < 1e-5 * np.ptp(bounds) < np.inf else size
    shown = np.where(np.abs(values) < 1e-3 * size, 0, values)
    ends = [float(time[0])]
    for switch in switches:
        ends += [switch] * bool(min(switch - ends[-1], time[-1] - switch) > _BRIEF * np.ptp(time))
    arcs = list(itertools.pairwise([*ends, float(time[-1])]))
    if len(arcs) > _MOST_ARCS:
        return f"Between {shown.min():.3g} and {shown.max():.3g}, with {len(switches)} switches: see the figure."

    def along(a: float, b: float) -> np.ndarray:
        # A switch may lie within an interval, and a value just beside it belong to the other arc.
        return np.interp(np.linspace(a, b, 402)[int(a > time[0]) : 401 + int(b == time[-1])], time, shown)

    worded = [(_arc(along(a, b), bounds, size), b) for a, b in arcs]
    *most, (last, _) = [list(alike)[-1] for _, alike in itertools.groupby(worded, key=lambda arc: arc[0])]
    phrases = [
        *(f"{words} until t = {end:.4g}" for words, end in most),
        f"{last} {'to the end' if most else 'throughout'}",
    ]
    words = "; then ".join(phrases)
    return f"{words[0].upper()}{words[1:]}."


def _amounts(times: np.ndarray, values: np.ndarray) -> str:
    """Pulses in a row with the same amount are named together."""
    read = np.isfinite(values)
    if not read.any():
        return "No pulse uses it."
    times, values = times[read], np.where(np.abs(values) < 1e-6 * np.nanmax(np.abs(values)), 0, values)[read]
    runs = [list(run) for _, run in itertools.groupby(range(times.size), key=lambda k: f"{values[k]:.3g}")]
    if len(runs) > _MOST_ARCS:
        extent = f"from {values.min():.3g} to {values.max():.3g}"
        return f"{times.size} pulses {extent}, and {values.sum():.4g} in all: see the figure."

    def when(run: list[int]) -> str:
        first, last = times[run[0]], times[run[-1]]
        return f"at t = {first:.4g}" if len(run) == 1 else f"at each pulse from t = {first:.4g} to {last:.4g}"

    return "; ".join(f"{values[run[0]]:.3g} {when(run)}" for run in runs) + "."


def schedule(best: Solution) -> Iterator[Block]:
    problem, drawn, switches = best.problem, outlines(best.controls), best.switching_times
    bounds = dict(zip(controls_of(problem).entries, known_bounds(problem).T, strict=True))
    roles, pulses, rows = roles_of(untitled(problem)), best.pulses if problem.pulses else None, []
    for name in problem.bounds:
        entries, meaning = problem._groups.entries(name), problem.labels.get(name, "")
        if len(entries) <= _MOST_ENTRIES and name in roles.sudden:
            rows += [(name_in_math(k), meaning, _amounts(pulses.time, pulses.amounts[k])) for k in entries]  # type: ignore[union-attr]
            continue
        if len(entries) <= _MOST_ENTRIES:
            rows += [(name_in_math(k), meaning, _course(*drawn[k], switches[k], bounds[k])) for k in entries]
            continue
        means = {",".join(split_entry(k)[1]): np.trapezoid(*drawn[k][::-1]) / best.horizon for k in entries}
        order = sorted(means, key=means.__getitem__)
        most, least = (", ".join(f"{k} ({means[k]:.3g})" for k in ks) for ks in (order[::-1][:_NAMED], order[:_NAMED]))
        rows.append(
            (name_in_math(name), meaning, f"Its mean over time is highest in groups {most}; and lowest in {least}.")
        )
    kept = [0, 1, 2] if any(row[1] for row in rows) else [0, 2]
    headers = ["control", "meaning", "recommended schedule"]
    if rows:
        yield table([headers[k] for k in kept], ([row[k] for k in kept] for row in rows), "schedule")
    for name, words in best._constants_in_words().items():
        yield text(f"The best {name} is {words}.")


def saving(best: Solution) -> str:
    is_cost, baseline = best.problem.sense == "minimize", best.baseline_cost
    words = f"The {'cost' if is_cost else 'objective'} is then {best.cost:.6g}"
    if not np.isfinite(baseline):
        return f"{words}. Without control the simulation fails, so there is nothing to compare with."
    idle = idle_in_words(best.problem)
    rival = ["without control"] * bool(best.problem.bounds or not best.chosen) + ["at the given constants"] * bool(
        best.chosen
    )
    words += f", against {baseline:.6g} {' and '.join(rival)}" + f" (that is, with {idle})" * bool(idle)
    gain = (baseline - best.cost) * (1 if is_cost else -1)
    if gain < 0 and best.problem.constraints:
        return f"{words}. The difference is the price of the constraints."
    share = f", or {100 * gain / baseline:.3g}%" if baseline > 0 and gain <= baseline * (1 if is_cost else 100) else ""
    return f"{words}: a {'saving' if is_cost else 'gain'} of {gain:.4g}{share}."


def certainty(best: Solution, evidence: Evidence | None, influences: Sensitivity | None) -> str:
    converged, tried = np.isfinite(best.start_costs).sum(), len(best.start_costs)
    sentences = [f"The solver converged, and puts the relative error of that figure at {best.error:.0e}."]
    if np.isfinite(best.relaxed_cost):
        names = ", ".join(best.problem.on_off)
        sentences.append(f"If {names} could be partly on, it would be {best.relaxed_cost:.6g}.")
    if not best.starts_agree:
        sentences.append(
            "The starting schedules led to different optima. This is the best of them; a better may exist."
        )
    elif converged > 1:
        sentences.append(f"{converged} of {tried} starting schedules led to it, and none to another optimum.")
    else:
        sentences.append(f"Only one of {tried} starting schedules converged, so a better optimum may exist.")
    sentences += [f"The controls are {doubt}." for name, doubt in best._summary() if name == "controls"]
    if evidence:
        sentences.append(f"Pontryagin's necessary conditions {'hold' if evidence.holds else 'do not all hold'}.")
    if influences and influences.status.ok and len(top := influences.to_pandas().elasticity.dropna().head(_NAMED)):
        effects = ", ".join(
            "initial " * (split_entry(name)[0] in best.problem.initial) + f"{name} ({effect:+.2g}%)"
            for name, effect in top.items()
        )
        sentences.append(
            f"All this takes the values as given. These matter most, by the effect of a rise of 1%: {effects}."
        )
    return " ".join(sentences)
