"""Putting a candidate on the grid that its constants, switches and events call for."""

import numpy as np
from jax import Array

from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.event_nodes import Timing, constant_sizes, event_grid, least_gap
from ecojax.optimization.candidates.replay import replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import namespace
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import clock_of, fill_decisions, latest, upcoming
from ecojax.optimization.transcription.grid import Grid, with_rows
from ecojax.runtime.precision import GOLDEN


def least_move() -> float:
    """Return a move that parts two anchors and changes next to nothing else, as a share of a range or the horizon."""
    return max(1e-6, 10 * least_gap())


def perturb_constants(space: DecisionSpace, constants: Array) -> Array:
    """Move the constants a little into their bounds, so that no two anchors meet by chance."""
    xp, (lower, upper) = namespace(constants), (ends[space.first_chosen :] for ends in space.box())
    scatter = (1 + GOLDEN * np.arange(1, constants.size + 1) % 1).astype(constants.dtype)
    moves = least_move() * constant_sizes(space) * scatter
    return xp.clip(constants + moves, lower + moves, upper - moves)


def first_timing(setup: Setup, constants: Array) -> Timing:
    """Return a timing with no events, in which no control that is to be on or off has a level yet."""
    xp, kinds, options = namespace(constants), setup.space.kinds, setup.options
    switched, events = int(kinds.switched.sum()), options.breakpoints

    def full(value: float, *shape: int) -> Array:
        return xp.full(shape, value, dtype=constants.dtype)

    never = full(np.inf, switched, options.switches), full(np.nan, switched), full(np.inf, events)
    return Timing(constants, *never, xp.zeros((events, len(kinds.reads)), dtype=bool))


def grid_for(setup: Setup, timing: Timing, inner: Array) -> Grid:
    request = setup.request
    return event_grid(request.packed, timing, inner, request.grid if setup.has_periods else None)


def _sort_marked(times: Array, marked: Array, size: int) -> tuple[Array, Array]:
    """Return the first `size` of the marked times in order, and their rows."""
    xp = namespace(times)
    times = with_rows(xp.where(marked, times, xp.inf), max(size, times.size), np.inf)
    order = xp.argsort(times, stable=True)[:size]
    return times[order], xp.minimum(order, marked.size - 1)


def timing_on(setup: Setup, grid: Grid, times: Array, constants: Array) -> Timing:
    """Return the timing of a grid whose intervals open at these times."""
    xp, kinds, timing = namespace(times), setup.space.kinds, first_timing(setup, constants)
    if kinds.switched.any():
        levels, index = grid.marks.levels[:, kinds.switched], xp.arange(times.size)
        changes = (xp.abs(levels - levels[xp.maximum(index - 1, 0)]) > 0) & (index < grid.count)[:, None]
        switches = xp.stack([_sort_marked(times, column, setup.options.switches)[0] for column in changes.T])
        timing = timing._replace(switches=switches, first=levels[0])
    if any(kinds.conditional):
        acting = grid.marks.acting & np.array(kinds.conditional)
        events, rows = _sort_marked(times, acting.any(axis=1), timing.events.size)
        timing = timing._replace(events=events, acting=acting[rows] & xp.isfinite(events)[:, None])
    return timing


def timing_of(setup: Setup, candidate: Candidate) -> tuple[Timing, Array]:
    """Return the timing of a candidate whose nodes stand where its decisions put them, and the times of the nodes."""
    grid, constants = candidate.nlp.grid, candidate.constants(setup.space)
    times = grid.times(setup.space.start, setup.space.horizon(constants))
    return timing_on(setup, grid, times[:-1], constants), times


def regrid_evenly(setup: Setup, candidate: Candidate, timing: Timing) -> Candidate:
    """Move a candidate to the grid for a new timing, with the first grid's nodes between the anchors."""
    nodes = candidate.nlp.grid.nodes
    return regrid(setup, candidate, timing, nodes, with_rows(setup.request.grid.nodes, nodes.size, 1))


def drop_closed_arcs(timing: Timing, start: Array, horizon: Array, may_close: Array | bool = True) -> Timing:
    """Remove each pair of switches with next to nothing between them, and any switch at an end of the horizon."""
    xp, times, least = namespace(timing.switches), timing.switches, settings.CLOSED_ARC * horizon
    if not times.size:
        return timing
    gaps = xp.concatenate([xp.diff(times, axis=1), xp.full_like(times[:, :1], xp.inf)], axis=1)
    opens = (gaps < least) & may_close
    # In a run of such arcs, every other one opens a pair.
    opens &= (np.arange(times.shape[1])[:, None] - latest(~opens.T, -1)).T % 2 == 1
    paired = opens | xp.concatenate([xp.zeros_like(opens[:, :1]), opens[:, :-1]], axis=1)
    early, late = (~paired & (gap < least) & may_close for gap in (times - start, start + horizon - times))
    kept = xp.sort(xp.where(paired | early | late, xp.inf, times), axis=1)
    return timing._replace(switches=kept, first=(timing.first + early.sum(axis=1).astype(times.dtype)) % 2)


def _parents(old: Grid, nodes: Array, new: Grid) -> Array:
    """Return the old interval that held each new one's middle; or, for an instant, the nearest old instant."""
    xp, index = namespace(nodes), np.arange(new.spans.size)
    parents = xp.clip(xp.searchsorted(nodes, new.middles, side="right") - 1, 0, old.count - 1)
    before, after = latest(old.instants)[parents], upcoming(old.instants)[parents]
    gaps = [xp.where(old.instants[row], xp.abs(nodes[row] - new.middles), xp.inf) for row in (before, after)]
    nearest = xp.where(xp.isfinite(xp.minimum(*gaps)), xp.where(gaps[0] <= gaps[1], before, after), parents)
    parents = xp.where(new.instants, nearest, parents)
    if new.spans.size != old.spans.size:
        return parents
    is_same = (old.count == new.count) & (old.marks.acting == new.marks.acting).all()
    is_same &= (xp.abs(nodes - new.nodes) <= settings.CLOSED_ARC).all() & (old.is_pinned == new.is_pinned).all()
    return xp.where(is_same, index, parents)


def regrid(setup: Setup, candidate: Candidate, timing: Timing, nodes: Array, inner: Array) -> Candidate:
    """Move a candidate to a new grid, with the decisions that it had between `nodes`. Its replay is then stale."""
    space, old, iterate, xp = setup.space, candidate.nlp.grid, candidate.iterate, namespace(nodes)
    grid = grid_for(setup, timing, inner)
    assert grid.plan is not None and old.plan is not None
    parents = _parents(old, nodes, grid)
    levels = xp.where(space.kinds.slotted, old.marks.levels[parents], grid.marks.levels)
    marks = grid.marks._replace(levels=levels, armed=old.marks.armed[parents])
    plan = grid.plan._replace(marks=marks, clearances=old.plan.clearances)
    is_flat = marks.has_level | space.kinds.amounts
    grid = grid._replace(plan=plan, slopes=None if old.slopes is None else xp.where(is_flat, 0, old.slopes[parents]))
    opening, closing = space.split(iterate.decisions[parents])
    decisions = fill_decisions(space, grid, space.columns(opening, clock_of(space, grid).centres, closing))
    closes = xp.minimum(xp.append(parents, parents[-1] + 1), old.count)
    iterate = iterate._replace(
        decisions=decisions,
        path_multipliers=xp.where(grid.used[:, None], iterate.path_multipliers[parents], 0),
        gradient=iterate.gradient[parents],
        costates=iterate.costates[xp.where(xp.arange(closes.size) < grid.count, closes, old.count)],
        code=xp.where(plan.overflows, int(Code.TOO_MANY_JUMPS), iterate.code),
    )
    stale = candidate.replay._replace(values=candidate.replay.values[closes])
    return candidate.with_nlp(grid=grid)._replace(iterate=iterate, replay=stale)


def regrid_start(setup: Setup, start: Candidate, timing: Timing | None = None) -> Candidate:
    """Put a start on the grid for its own constants, and for the events that it leads to or those of `timing`."""
    space, old, constants, xp = setup.space, start.nlp.grid, start.constants(setup.space), start.xp
    if timing is None:
        times = space.start + space.horizon(constants) * old.nodes[:-1]
        timing = timing_on(setup, old, times, perturb_constants(space, constants))
    even = setup.request.grid.nodes
    start = regrid(setup, start, timing._replace(events=xp.inf + timing.events), old.nodes, even)
    if not any(space.kinds.conditional):
        return start
    log = replay(start.nlp, start.ramps(space)).log
    assert log is not None
    events, rows = _sort_marked(log.time, log.triggered, timing.events.size)
    acting = xp.concatenate([xp.zeros_like(timing.acting[:, : -log.acted.shape[1]]), log.acted[rows]], axis=1)
    timing = timing._replace(events=events, acting=acting & xp.isfinite(events)[:, None])
    start = regrid(setup, start, timing, start.nlp.grid.nodes, even)
    return start.fail_if((log.total > log.time.size) | (log.triggered.sum() > events.size), Code.TOO_MANY_JUMPS)
