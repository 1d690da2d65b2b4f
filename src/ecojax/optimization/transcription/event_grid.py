"""Grids with pulses, or with nodes that move.

An anchor is a pinned node, or phase boundary, and the nodes between two stretch with their piece. The pulses of one
instant have an interval of no length, between two nodes with the same pin. An anchor may drift with the chosen
constants. A free one, which is a switch or the time at which a condition turns true, is placed by a decision of its
own. Arrays have a row for each interval, which describes it and the node at which it opens.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ecojax.optimization.flow import namespace
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.grid import Grid, Marks


def latest(marked: Array, otherwise: int = 0) -> Array:
    """Return the last marked row so far, along the first axis."""
    xp, index = namespace(marked), np.arange(len(marked)).reshape(-1, *[1] * (marked.ndim - 1))
    return xp.maximum.accumulate(xp.where(marked, index, otherwise), axis=0)


def upcoming(marked: Array) -> Array:
    """Return the next marked row from here on, or else the last row, along the first axis."""
    return len(marked) - 1 - latest(marked[::-1])[::-1]


def anchors_around(grid: Grid) -> tuple[Array, Array]:
    """Return the nodes at which each interval's piece begins and ends."""
    is_anchor = grid.is_pinned | (namespace(grid.nodes).arange(grid.nodes.size) >= grid.count)
    return latest(is_anchor)[:-1], upcoming(is_anchor)[1:]


def _at_nodes(grid: Grid, column: Array, final: Array | float) -> Array:
    xp = namespace(grid.nodes)
    is_final = (xp.arange(grid.nodes.size) >= grid.count).reshape(-1, *[1] * (column.ndim - 1))
    return xp.where(is_final, final, xp.concatenate([column, column[-1:]]))


def free_node_columns(grid: Grid) -> Array:
    """Return, for each node, whether it is placed by the first of the two columns, and whether by the second."""
    xp, is_free = namespace(grid.nodes), _at_nodes(grid, grid.marks.is_free, False) & grid.is_pinned
    number = xp.cumsum(is_free & ~xp.concatenate([xp.zeros(1, dtype=bool), grid.instants]))
    return is_free[:, None] & (number[:, None] % 2 == np.arange(2))


class Clock(NamedTuple):
    """The times at which each interval opens and closes are `nominal + slopes @ (constants - centres)`."""

    nominal: Float[Array, "intervals 2"]
    slopes: Float[Array, "intervals 2 constants"]
    centres: Float[Array, "intervals constants"]

    def times(self, constants: Array) -> Array:
        """Return the opening and closing times of all intervals, or of one."""
        return self.nominal + (self.slopes * (constants - self.centres)[..., None, :]).sum(axis=-1)


def clock_of(space: DecisionSpace, grid: Grid) -> Clock:
    assert grid.plan is not None and grid.pins is not None
    xp, reference, marks = namespace(grid.nodes), grid.plan.reference, grid.marks
    ends = xp.stack(anchors_around(grid), axis=1)
    times = _at_nodes(grid, grid.pins[:-1], space.start + space.horizon(reference))
    times = xp.where(xp.arange(times.size) == 0, space.start, times)
    drifts = _at_nodes(grid, marks.drift, space.free_horizon * (xp.arange(reference.size) == reference.size - 1))
    centres = xp.broadcast_to(reference, (len(ends), reference.size))
    if space.node_columns:
        placed, reach = free_node_columns(grid), _at_nodes(grid, marks.reach, 0)
        span = reach.sum(axis=1, keepdims=True)
        drifts = xp.concatenate([placed * span, drifts], axis=1)
        places = placed * reach[:, :1] / xp.where(span > 0, span, 1)
        centres = xp.concatenate([places[ends].max(axis=1), centres], axis=1)
    first, last = grid.nodes[ends].T
    length = xp.where(last > first, last - first, 1)
    shares = xp.stack([(grid.nodes[:-1] - first) / length, 1 - (last - grid.nodes[1:]) / length], axis=1)

    def between(values: Array, shares: Array) -> Array:
        return (1 - shares) * values[ends[:, :1]] + shares * values[ends[:, 1:]]

    return Clock(between(times, shares), between(drifts, shares[:, :, None]), centres)


def controls_taken(space: DecisionSpace, grid: Grid) -> Array:
    """Return whether each control takes a new value on each interval."""
    xp, kinds, opens = namespace(grid.nodes), space.kinds, grid.spans[:, None] > 0
    if grid.plan is None or kinds.has_periods:
        return xp.broadcast_to(opens, (len(opens), space.controls))
    read = (grid.marks.acting[:, :, None] & kinds.read_by).any(axis=1)
    at_start = (xp.arange(len(opens))[:, None] == 0) & np.array(kinds.lasting, dtype=bool)
    return xp.where(kinds.amounts, read | at_start, opens)


def columns_taken(space: DecisionSpace, grid: Grid) -> Array:
    """Return whether each column takes a new value on each interval."""
    xp, controls = namespace(grid.nodes), controls_taken(space, grid)
    index = xp.arange(len(controls))
    constants = xp.broadcast_to(index[:, None] == 0, (index.size, space.width - space.first_chosen))
    if space.node_columns:
        begin, end = anchors_around(grid)
        opens = (begin == index) & ~grid.instants & (index < grid.count)
        constants = xp.concatenate([opens[:, None] & free_node_columns(grid)[end], constants], axis=1)
    return space.columns(controls, constants, controls & ~space.kinds.amounts)


def node_times(space: DecisionSpace, grid: Grid, decisions: Array) -> Array:
    """Return the times at which these decisions put the nodes."""
    xp, taken = namespace(decisions), latest(columns_taken(space, grid))
    constants = xp.take_along_axis(decisions, taken, axis=0)[:, space.first_constant :]
    end = space.start + space.horizon(decisions[0])
    return xp.append(xp.where(grid.used, clock_of(space, grid).times(constants)[:, 0], end), end)


def apply_levels(space: DecisionSpace, decisions: Array, marks: Marks) -> Array:
    """Put each control that is set on or off at that bound."""
    if not any(space.kinds.binary):
        return decisions
    xp = namespace(decisions)
    fixed = space.columns(xp.where(marks.levels > 0, space.upper, space.lower), 0.0)
    return xp.where(space.columns(marks.has_level, False), fixed, decisions)


def fill_decisions(space: DecisionSpace, grid: Grid, decisions: Array) -> Array:
    """Return the decisions that hold on each interval, from their values where they are taken.

    An amount holds until its next pulse. That of a pulse whose time is only nearly known holds before it too. At an
    instant the other controls have the value that follows.
    """
    xp, kinds, taken = namespace(grid.nodes), space.kinds, controls_taken(space, grid)
    opening, closing = space.split(apply_levels(space, decisions, grid.marks))
    before, after = latest(taken, -1), upcoming(taken)

    def of(values: Array, rows: Array) -> Array:
        return xp.take_along_axis(values, xp.maximum(rows, 0), axis=0)

    is_sudden = kinds.amounts & ~np.array(kinds.lasting, dtype=bool) & (not kinds.has_periods)
    middles, nodes = grid.middles[:, None], grid.nodes
    is_near = (before < 0) | (nodes[after] - middles <= middles - nodes[xp.maximum(before, 0)])
    early = is_sudden & ~taken & of(taken, after) & grid.marks.is_free[after] & is_near
    early |= ~kinds.amounts & (not kinds.has_periods) & ~taken & of(taken, after)
    held = xp.where(kinds.amounts, of(opening, before), of(closing, before))
    held = xp.where(early, of(opening, after), xp.where(before < 0, space.idle, held))
    own = taken & ~kinds.amounts
    if any(kinds.conditional):
        # Until the events are known, theirs may be needed at any time.
        conditional = np.array(kinds.conditional)
        own |= kinds.read_by[conditional].any(axis=0) & ~(grid.marks.acting & conditional).any() & is_sudden
    decisions = xp.where(np.arange(space.width) < space.first_chosen, decisions, decisions[0])
    constants = decisions[:, space.first_constant :]
    return space.columns(xp.where(own, opening, held), constants, xp.where(own, closing, held))
