"""After an optimiser has moved the anchors: the grid that follows them, and the moves that no optimiser can make."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate, NodeMotion
from ecojax.optimization.candidates.event_nodes import Timing, constant_sizes
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, namespace
from ecojax.optimization.local.regridding import (
    drop_closed_arcs,
    least_move,
    regrid,
    regrid_evenly,
    timing_of,
    timing_on,
)
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import anchors_around, clock_of, free_node_columns, node_times
from ecojax.optimization.transcription.grid import Grid, with_rows


def _inner_nodes(grid: Grid, nodes: Array) -> Array:
    """Pad the nodes for `event_grid`. The old anchors stay in, so that their neighbours keep their widths."""
    return namespace(nodes).where(namespace(nodes).arange(nodes.size) < grid.count, nodes, 1)


class _Pressure(NamedTuple):
    """Whether a move limit holds each back, whether it has met its neighbour, and the move that would pass that."""

    pressed: Array
    closed: Array
    passing: Array


def _pressure_on_constants(space: DecisionSpace, grid: Grid, constants: Array) -> _Pressure:
    assert grid.plan is not None
    xp, plan, sizes = namespace(constants), grid.plan, constant_sizes(space)
    ways = xp.asarray([[-1], [1]], dtype=constants.dtype)
    own = ways * (xp.stack(space.box())[:, space.first_chosen :] - plan.reference)
    moved, limit = ways * (constants - plan.reference), xp.minimum(plan.move_limits, own)
    is_at_limit = limit - moved <= settings.AT_A_MOVE_LIMIT * xp.minimum(limit.sum(axis=0), sizes)
    pressed = is_at_limit & (plan.move_limits < own)
    closed = pressed & (plan.gaps - moved <= settings.CLOSED_GAP * sizes)
    beyond = plan.gaps + least_move() * sizes
    down, up = xp.where(closed & (beyond + least_move() * sizes < own), ways * (beyond - moved), 0)
    return _Pressure((pressed & ~closed).any(axis=0), closed.any(axis=0), xp.where(up != 0, up, down))


def _pressure_on_nodes(grid: Grid, times: Array, nominal: Array, horizon: Array, is_infeasible: Array) -> _Pressure:
    xp, marks, index = namespace(times), grid.marks, np.arange(grid.spans.size)
    begin, end = anchors_around(grid)
    first, last = index - (xp.append(False, grid.instants[:-1])), xp.minimum(index + grid.instants, index[-1])
    gaps = xp.stack([times[:-1] - times[begin[xp.maximum(first - 1, 0)]], times[end[last]] - times[:-1]], axis=1)
    ways = xp.asarray([-1, 1], dtype=times.dtype)
    left = marks.reach - ways * (times[:-1] - nominal)[:, None]
    is_free = free_node_columns(grid)[:-1].any(axis=1, keepdims=True)
    pressed = is_free & (left <= settings.AT_A_MOVE_LIMIT * marks.reach.sum(axis=1, keepdims=True))
    closed = pressed & (gaps <= settings.CLOSED_GAP * horizon)
    # While the constraints cannot be met, a switch may chase a neighbour that gives way, and never close the gap.
    is_switch = ~grid.instants & (first == index)
    passes = closed | (pressed & is_infeasible & is_switch[:, None])
    earlier, later = xp.where(passes, ways * (gaps + least_move() * horizon), 0).T
    return _Pressure((pressed & ~closed).any(axis=1), closed.any(axis=1), xp.where(passes[:, 1], later, earlier))


def _is_held_at_a_breakpoint(setup: Setup, found: Candidate) -> Array:
    """Return whether each interval's event is at a breakpoint only because a price is paid to set it off there."""
    grid, scales, rows = found.nlp.grid, found.nlp.scales, setup.dims.rows_in("condition_set_off")
    prices = (found.iterate.path_multipliers[:, rows] * scales.constraints[rows]).sum(axis=1)
    return grid.is_triggered & ~grid.marks.is_free & (prices > found.nlp.tolerance * scales.cost)


def follow_nodes(setup: Setup, found: Candidate, evenly: Array) -> Candidate:
    """Put the grid's nodes where the optimiser has moved them, or `evenly` between the events if those moved far."""
    space, grid, decisions, xp = setup.space, found.nlp.grid, found.iterate.decisions, found.xp
    constants, clock = found.constants(space), clock_of(space, grid)
    horizon, times = space.horizon(constants), node_times(space, grid, decisions)
    nodes = xp.where(xp.arange(times.size) < grid.count, (times - space.start) / horizon, 1)
    nominal = xp.append(xp.where(grid.used, clock.nominal[:, 0], xp.nan), clock.nominal[grid.count - 1, 1])
    has_moved = xp.nan_to_num(xp.abs(times - nominal)).max() > settings.FAR_MOVE * horizon

    pressures = [_pressure_on_constants(space, grid, constants)]
    timing = timing_on(setup, grid, times[:-1], constants)
    swapped = timing._replace(constants=constants + pressures[0].passing)
    if space.node_columns:
        is_infeasible = found.iterate.ended(Code.INFEASIBLE)
        on_nodes = _pressure_on_nodes(grid, times, clock.nominal[:, 0], horizon, is_infeasible)
        released = _is_held_at_a_breakpoint(setup, found) * least_move() * horizon
        pressures.append(on_nodes := on_nodes._replace(passing=on_nodes.passing + released))
        switches = xp.isfinite(timing.switches).sum()
        timing = drop_closed_arcs(timing, space.start, horizon, (on_nodes.pressed | on_nodes.closed).any())
        has_moved |= xp.isfinite(timing.switches).sum() < switches
        swapped = timing_on(setup, grid, times[:-1] + on_nodes.passing, swapped.constants)
    is_pressed = xp.concatenate([part.pressed for part in pressures]).any()
    may_swap = xp.concatenate([part.passing for part in pressures]).any()

    inner = xp.where(evenly & has_moved, with_rows(setup.request.grid.nodes, nodes.size, 1), _inner_nodes(grid, nodes))
    moved = found._replace(motion=NodeMotion(is_pressed | has_moved, may_swap, swapped))
    return branch(xp.isfinite(times).all(), lambda: regrid(setup, moved, timing, nodes, inner), moved)


def _keep_in_season(setup: Setup, found: Candidate, timing: Timing) -> Timing:
    """Move each event that a swap has put out of its season to the season's opening; or, past its end, drop it."""
    space, excesses, xp = setup.space, found.replay.excesses, found.xp
    if excesses is None:
        return timing
    horizon = space.horizon(found.iterate.decisions[0])
    times = found.nlp.grid.times(space.start, horizon)
    after = xp.clip(xp.searchsorted(times, timing.events, side="right"), 1, times.size - 1)
    is_out = (xp.isneginf(excesses[after - 1]) & timing.acting[:, np.array(space.kinds.conditional)]).any(axis=1)
    opening = xp.where(times[after] - timing.events < 2 * least_move() * horizon, times[after], xp.inf)
    events = xp.where(is_out, opening, timing.events)
    return timing._replace(events=events, acting=timing.acting & xp.isfinite(events)[:, None])


def swap_pressed_nodes(setup: Setup, found: Candidate) -> Candidate:
    """Move each event that is pressed against another just past it, which no optimiser can do."""
    assert found.motion is not None
    grid, timing = found.nlp.grid, _keep_in_season(setup, found, found.motion.swapped)
    return regrid(setup, found, timing, grid.nodes, _inner_nodes(grid, grid.nodes))


def change_event_count(setup: Setup, found: Candidate, more: Array) -> Candidate:
    """Add or remove one triggered pulse, and draw the others together or apart to suit."""
    (timing, times), pause, xp = timing_of(setup, found), settings.PART_OF_A_PAUSE, found.xp
    count, index = xp.isfinite(timing.events).sum(), xp.arange(timing.events.size)
    known = xp.minimum(xp.append(timing.events, xp.inf), times[-1])
    places = index * (count - pause) / xp.maximum(count + more - pause, pause)
    events = xp.where(index < count + more, xp.interp(places, xp.arange(known.size), known), xp.inf)
    acting = timing.acting[xp.clip(xp.round(places).astype(int), 0, count - 1)] & xp.isfinite(events)[:, None]
    start = regrid_evenly(setup, found, timing._replace(events=events.astype(times.dtype), acting=acting))
    grid = start.nlp.grid
    # No condition may turn true at the end, and the rest is left until the events are in their places.
    armed = grid.marks.armed & (xp.arange(grid.spans.size) == grid.count - 1)[:, None]
    return start.with_nlp(grid=grid.with_marks(armed=armed))
