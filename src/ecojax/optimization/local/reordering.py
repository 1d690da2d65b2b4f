"""After an optimiser has moved the anchors: the grid that follows them, and the moves that no optimiser can make."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.core.status import Code
from ecojax.optimization.candidates.calibration import Candidate, Strain
from ecojax.optimization.candidates.event_nodes import Timing, sizes_of
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, namespace
from ecojax.optimization.local.regridding import nudge, regrid, timing_on, without_closed_arcs
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import anchors_around, clock_of, loose_columns, node_times
from ecojax.optimization.transcription.grid import Grid, with_rows

# A decision within this share of its room from the edge is pressed against it.
_PRESSED = 1e-3
# As shares of a range or of the horizon: a move that calls for another round, and a gap that has closed.
_FAR, _CLOSED = 1e-3, 1e-5
# The end of the horizon is taken to lie this far into the pause after the last event.
_PART_OF_A_PAUSE = 0.3


def _inner_nodes(grid: Grid, nodes: Array) -> Array:
    """The anchors stay among them, so that their neighbours keep their widths. Each gives way to its new self."""
    return namespace(nodes).where(namespace(nodes).arange(nodes.size) < grid.count, nodes, 1)


class _Pressure(NamedTuple):
    """Whether each is held back only by its room; whether it has met its neighbour; and the leap that passes it."""

    pressed: Array
    closed: Array
    leap: Array


def _on_constants(space: DecisionSpace, grid: Grid, constants: Array) -> _Pressure:
    assert grid.plan is not None
    xp, plan, sizes = namespace(constants), grid.plan, sizes_of(space)
    ways = xp.asarray([[-1], [1]], dtype=constants.dtype)
    own = ways * (xp.stack(space.box())[:, space.first_chosen :] - plan.reference)
    moved, room = ways * (constants - plan.reference), xp.minimum(plan.room, own)
    pressed = (plan.room < own) & (room - moved <= _PRESSED * xp.minimum(room.sum(axis=0), sizes))
    closed = pressed & (plan.limits - moved <= _CLOSED * sizes)
    beyond = plan.limits + nudge() * sizes
    leaps = xp.where(closed & (beyond + nudge() * sizes < own), ways * (beyond - moved), 0)
    return _Pressure((pressed & ~closed).any(axis=0), closed.any(axis=0), xp.where(leaps[1] != 0, leaps[1], leaps[0]))


def _on_loose_nodes(grid: Grid, times: Array, nominal: Array, horizon: Array, is_infeasible: Array) -> _Pressure:
    xp, marks, index = namespace(times), grid.marks, np.arange(grid.spans.size)
    begin, end = anchors_around(grid)
    first, last = index - (xp.append(False, grid.instants[:-1])), xp.minimum(index + grid.instants, index[-1])
    gaps = xp.stack([times[:-1] - times[begin[xp.maximum(first - 1, 0)]], times[end[last]] - times[:-1]], axis=1)
    ways = xp.asarray([-1, 1], dtype=times.dtype)
    left = marks.reach - ways * (times[:-1] - nominal)[:, None]
    pressed = loose_columns(grid)[:-1].any(axis=1, keepdims=True) & (
        left <= _PRESSED * marks.reach.sum(axis=1, keepdims=True)
    )
    closed = pressed & (gaps <= _CLOSED * horizon)
    # While the constraints cannot be met, a switch may chase a neighbour that gives way, and never close the gap.
    is_switch = ~grid.instants & (first == index)
    passes = closed | (pressed & is_infeasible & is_switch[:, None])
    leaps = xp.where(passes, ways * (gaps + nudge() * horizon), 0)
    return _Pressure(
        (pressed & ~closed).any(axis=1), closed.any(axis=1), xp.where(passes[:, 1], leaps[:, 1], leaps[:, 0])
    )


def _held_at_breakpoints(setup: Setup, found: Candidate) -> Array:
    """For each interval, whether its event is at a breakpoint only because a price is paid to set it off there."""
    grid, scales, rows = found.nlp.grid, found.nlp.scales, setup.structure.rows_in("condition_set_off")
    prices = (found.iterate.path_multipliers[:, rows] * scales.constraints[rows]).sum(axis=1)
    return grid.instants & ~grid.marks.loose & (grid.marks.number < 0) & (prices > found.nlp.tolerance * scales.cost)


def follow_nodes(setup: Setup, found: Candidate, evenly: Array) -> Candidate:
    """Put the grid's nodes where the optimiser has moved them, or `evenly` between the events if those moved far."""
    space, grid, decisions, xp = setup.space, found.nlp.grid, found.iterate.decisions, namespace(found.mismatch)
    constants, clock = decisions[0, space.first_chosen :], clock_of(space, grid)
    horizon, times = space.horizon(constants), node_times(space, grid, decisions)
    nodes = xp.where(xp.arange(times.size) < grid.count, (times - space.start) / horizon, 1)
    nominal = xp.append(xp.where(grid.used, clock.nominal[:, 0], xp.nan), clock.nominal[grid.count - 1, 1])
    distance = xp.nan_to_num(xp.abs(times - nominal)).max() / horizon
    has_moved = distance > _FAR

    pressures = [_on_constants(space, grid, constants)]
    timing = timing_on(setup, grid, times[:-1], constants)
    leap = timing._replace(constants=constants + pressures[0].leap)
    if space.loose:
        is_infeasible = found.iterate.code == int(Code.INFEASIBLE)
        loose = _on_loose_nodes(grid, times, clock.nominal[:, 0], horizon, is_infeasible)
        loose = loose._replace(leap=loose.leap + _held_at_breakpoints(setup, found) * nudge() * horizon)
        pressures.append(loose)
        switches = xp.isfinite(timing.switches).sum()
        timing = without_closed_arcs(timing, space.start, horizon, (loose.pressed | loose.closed).any())
        has_moved |= xp.isfinite(timing.switches).sum() < switches
        leap = timing_on(setup, grid, times[:-1] + loose.leap, leap.constants)
    is_pressed = xp.concatenate([part.pressed for part in pressures]).any()
    may_leap = xp.concatenate([part.leap for part in pressures]).any()

    inner = xp.where(evenly & has_moved, with_rows(setup.request.grid.nodes, nodes.size, 1), _inner_nodes(grid, nodes))
    moved = found._replace(strain=Strain(is_pressed | has_moved, distance, may_leap, leap))
    return branch(xp.isfinite(times).all(), lambda: regrid(setup, moved, timing, nodes, inner), moved)


def _in_season(setup: Setup, found: Candidate, timing: Timing) -> Timing:
    """An event that has leapt to where the time rules it out acts as its season opens; or, past its end, not at all."""
    space, excesses, xp = setup.space, found.replay.excesses, namespace(found.mismatch)
    if excesses is None:
        return timing
    horizon = space.horizon(found.iterate.decisions[0])
    times = found.nlp.grid.times(space.start, horizon)
    after = xp.clip(xp.searchsorted(times, timing.events, side="right"), 1, times.size - 1)
    is_out = (xp.isneginf(excesses[after - 1]) & timing.acting[:, np.array(space.kinds.conditional)]).any(axis=1)
    opening = xp.where(times[after] - timing.events < 2 * nudge() * horizon, times[after], xp.inf)
    events = xp.where(is_out, opening, timing.events)
    return timing._replace(events=events, acting=timing.acting & xp.isfinite(events)[:, None])


def swap_pressed_nodes(setup: Setup, found: Candidate) -> Candidate:
    """Move each event that is pressed against another just past it, which no optimiser can do."""
    assert found.strain is not None
    grid = found.nlp.grid
    return regrid(setup, found, _in_season(setup, found, found.strain.leap), grid.nodes, _inner_nodes(grid, grid.nodes))


def change_event_count(setup: Setup, found: Candidate, more: Array) -> Candidate:
    """Add or remove one triggered pulse, and draw the others together or apart to suit."""
    space, grid, xp = setup.space, found.nlp.grid, namespace(found.mismatch)
    constants = found.iterate.decisions[0, space.first_chosen :]
    times = grid.times(space.start, space.horizon(constants))
    timing = timing_on(setup, grid, times[:-1], constants)
    count, index = xp.isfinite(timing.events).sum(), xp.arange(timing.events.size)
    known = xp.minimum(xp.append(timing.events, xp.inf), times[-1])
    places = index * (count - _PART_OF_A_PAUSE) / xp.maximum(count + more - _PART_OF_A_PAUSE, _PART_OF_A_PAUSE)
    events = xp.where(index < count + more, xp.interp(places, xp.arange(known.size), known), xp.inf)
    acting = timing.acting[xp.clip(xp.round(places).astype(int), 0, count - 1)] & xp.isfinite(events)[:, None]
    timing = timing._replace(events=events.astype(times.dtype), acting=acting)
    start = regrid(setup, found, timing, grid.nodes, with_rows(setup.request.grid.nodes, times.size, 1))
    grid = start.nlp.grid
    # No condition may turn true at the end, and the rest is left until the events are in their places.
    armed = grid.marks.armed & (xp.arange(grid.spans.size) == grid.count - 1)[:, None]
    return start._replace(nlp=start.nlp.replace(grid=grid.with_marks(armed=armed)))
