"""How many breakpoints, pulses and switches a grid's arrays can hold."""

import math

import numpy as np
from jax import Array

from ecojax.core.problem import Problem
from ecojax.core.readings import has_free_horizon, horizon_range, resolve
from ecojax.core.values import is_traced
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.optimization import settings
from ecojax.optimization.candidates.setup import Request
from ecojax.optimization.transcription.grid import pad_grid
from ecojax.optimization.transcription.layout import has_plan, kinds_of
from ecojax.runtime.kernels import kernel
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import system_of


@kernel
def _count_breakpoints(problem: Problem) -> Array:
    return system_of(problem).breakpoints.listed(0)[1]  # type: ignore[union-attr]


def _breakpoints(problem: Problem, traced: bool) -> int:
    switches = switches_of(problem)
    count = switches.entries_in_time() if switches.in_time else 0
    if count is None or (count > settings.FEWEST_ANCHORS and not traced):
        return settings.TRACED_ANCHORS if traced else int(_count_breakpoints(problem))
    return count


def _pulses(problem: Problem) -> int:
    """Count the instants of pulses. Those that act at the same times count once, as far as that is plain to see."""
    times: set[float] = set()
    unknown, horizon = len(roles_of(problem).moments), horizon_range(problem)[1]
    for pulse in problem.pulses:
        listed = [resolve(problem, time) for time in pulse.at or ()]
        first = problem.start if pulse.start is None else resolve(problem, pulse.start)
        every = resolve(problem, pulse.every)
        if pulse.when or (every is not None and is_traced((every, first, horizon))):
            unknown += settings.USUAL_EVENTS if pulse.when else settings.TRACED_ANCHORS
        elif every is not None:
            count = min(math.ceil(horizon / every - 1e-9) + (pulse.start is not None), MOST_BREAKPOINTS)
            times.update((float(first) + float(every) * np.arange(count)).tolist())
        else:
            unknown += sum(map(np.size, listed))
    return len(times) + unknown


def anchor_capacity(problem: Problem, traced: bool) -> int:
    """Return a power of 2, so that new values seldom need new code; or 0 for a grid that keeps no anchors."""
    if not has_plan(problem) and (has_free_horizon(problem) or not switches_of(problem).in_time):
        return 0
    count = min(_breakpoints(problem, traced) + _pulses(problem), MOST_BREAKPOINTS)
    return max(settings.FEWEST_ANCHORS, 1 << (count - 1).bit_length())


def switch_capacity(problem: Problem) -> int:
    if not (problem.on_off and kinds_of(problem).switched.any()):
        return 0
    return settings.MOST_SWITCHES if problem.switches is None else max(problem.switches, 1)


def with_more_anchors(request: Request) -> Request | None:
    """Return the request with capacity for more anchors than were foreseen, unless that would be too many."""
    anchors = settings.CAPACITY_GROWTH * request.options.breakpoints
    if anchors > settings.MOST_MOVING_ANCHORS:
        return None
    grid = pad_grid(request.grid, request.grid.spans.size + 4 * anchors)
    return request.with_options(breakpoints=anchors)._replace(grid=grid)
