"""The best rule for a few states: choose a grid from where paths can go, and refine it while that pays."""

import math

import numpy as np

from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, states_of
from ecojax.core.status import Code
from ecojax.feedback.bellman import HELD_LEVELS, LANES, Setting, solve_bellman, work_of
from ecojax.feedback.grid import Grid, GridRule
from ecojax.feedback.quadrature import MOST_POINTS, draw_count, quadrature
from ecojax.feedback.scales import ControlScale, StateScale
from ecojax.feedback.sizes import reach_of_the_noise
from ecojax.simulation.noisy.rules import Tabulated
from ecojax.simulation.noisy.sampling import Sample, Sampling, follow, paired_gain, pilot
from ecojax.simulation.noisy.walk import BLOCK, VALIDATING, Run
from ecojax.structure.roles import roles_of

# By the number of states, the nodes along each on one grid after another.
NODES = {1: (64, 128, 256, 512, 1024, 2048), 2: (24, 36, 54, 80, 120), 3: (12, 18, 27, 40)}
# In the units of `work_of`: a grid that is cheap enough to solve for the controls alone, and the dearest.
_CHEAP, _MOST_WORK = 4e8, 1e11
# On average along the paths, the controls have settled once they change by this share of their size.
_SETTLED = 1e-3
# Constant controls at these shares of their scales show where paths can go.
_PROBES = (0, 0.25, 0.5, 0.75, 1)
# How often a grid is widened, if its own rule leads out of it.
_WIDENINGS = 4


def why_no_grid(problem: Problem) -> str:
    """Return what keeps dynamic programming from a problem, if anything does."""
    reasons = {
        f"more than {max(NODES)} states": states_of(problem).size > max(NODES),
        "an amount that acts between its pulses too": roles_of(problem).lasting and problem.periods is None,
        f"periods and more than {max(HELD_LEVELS)} controls": problem.periods is not None
        and controls_of(problem).size > max(HELD_LEVELS),
        "so many draws": 3 ** draw_count(problem) > MOST_POINTS,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def visited(found: Sample) -> np.ndarray:
    """Return the states of some paths at all their times, with a row for each state."""
    states = found.kept.states[: found.run.timeline.shown]
    return np.moveaxis(states, 1, 0).reshape(states.shape[1], -1)


def _reachable(start: Sample, scale: ControlScale, seed: int) -> np.ndarray:
    """Return the states that constant controls lead to, and those that end or begin halfway."""
    run, probes = start.run, scale.levels(np.tile(_PROBES, (len(scale.size), 1))).T  # type: ignore[arg-type]
    is_early, idle = np.arange(len(run.timeline.steps))[:, None] < run.timeline.count / 2, scale.origin.T
    tables = [np.where(acts, level, idle) for level in probes for acts in (is_early, ~is_early, is_early | True)]
    return np.hstack(
        [visited(follow(run._replace(rule=Tabulated(table)), BLOCK, seed, VALIDATING)) for table in tables]
    )


def _change_in_controls(fine: Sample, coarse: Sample) -> float:
    ours, theirs = (found.kept.controls[: found.run.timeline.shown] for found in (fine, coarse))
    sizes = np.abs(ours).mean(axis=2).max(axis=0)
    return float((np.abs(ours - theirs).mean(axis=2)[:-1].mean(axis=0) / np.where(sizes > 0, sizes, 1)).max())


def rule_on_a_grid(start: Sample, calm: np.ndarray, scale: ControlScale, sampling: Sampling) -> tuple[Run, Code]:
    """Return a run under the best rule, from some paths under a good schedule, and its `calm` states without noise."""
    problem, timeline = start.run.problem, start.run.timeline
    # Where a model is unstable, a schedule's paths go far from any that a rule would allow.
    reach = reach_of_the_noise(start)
    good = np.clip(visited(start).T, np.nanmin(calm, axis=0) - reach, np.nanmax(calm, axis=0) + reach).T
    possible = np.hstack([visited(start), _reachable(start, scale, sampling.seed)])
    states, sizes, draws = StateScale.of(good, possible), NODES[states_of(problem).size], quadrature(start, scale)
    places = math.ceil(sizes[-1] ** states_of(problem).size / LANES) * LANES
    level, widenings, is_accurate, last = 0, 0, False, None
    # Only a control that acts all the time gains by deciding more often.
    needs_steps = not roles_of(problem).is_discrete
    while level < len(sizes):
        grid, steps = Grid(states, sizes[level]), timeline.with_steps(round((sizes[level] / sizes[0]) ** needs_steps))
        setting = Setting(problem, grid, scale, draws)
        if last is not None and work_of(setting, steps) > (_CHEAP if is_accurate else _MOST_WORK):
            break
        rule: GridRule = solve_bellman(setting, steps, places)
        found = pilot((start if last is None else last).run._replace(rule=rule), sampling, VALIDATING)
        if not states.covers(visited(found)) and (widenings := widenings + 1) <= _WIDENINGS:
            states = StateScale.of(good := np.hstack([good, visited(found)]), possible)
            continue
        if last is not None:
            before = follow(found.run._replace(rule=last.run.rule), found.moments.cost.paths, sampling.seed, VALIDATING)
            gain, doubt = paired_gain(found, before)
            is_accurate = abs(gain) <= sampling.tolerance * found.cost_size + 2 * doubt
            if is_accurate and _change_in_controls(found, before) <= _SETTLED:
                return found.run, Code.CONVERGED
        states, last, level = states.focused_on(visited(found)), found, level + 1
    assert last is not None
    return last.run, Code.CONVERGED if is_accurate else Code.COARSE_RULE
