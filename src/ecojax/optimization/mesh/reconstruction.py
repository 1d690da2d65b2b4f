"""A control as theory has it, from its means over intervals: continuous, but for jumps that are placed exactly.

Slopes come from the neighbouring means, with the limiter of van Leer (1977). A jump is placed so that it keeps the
control's integral (Harten 1989), and a corner at a bound by extending the free arc to it. A node then moves to each.
Arrays have a row for each interval and a column for each control. A junction's row is the interval before its node.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ecojax.optimization.flow import is_known, namespace
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import latest
from ecojax.optimization.transcription.grid import Grid

# A jump disturbs this many intervals on each side, since the optimum rings beside it on a singular arc.
_WINDOW = 3
# Of a jump, the least that one node must take; and of the change across its window, the least that it must be.
_AT_ONE_NODE, _OF_THE_CHANGE = 0.3, 0.7
# Of the interval beside it, how far a node may move, so that two never cross.
_FURTHEST_MOVE = 0.49
# In units of a control's largest value: a change too small to be a jump, and a slope too small to make a corner.
_LEAST_JUMP, _LEAST_CORNER = 1e-3, 1e-2
# Of an interval, how far apart two estimates of a corner may be if the arc is straight enough to trust the farther.
_SAME_CORNER = 0.1
# Of its range, how near a control lies to a bound when it is on it.
_CONTACT = 1e-9


class Junctions(NamedTuple):
    """Where arcs meet. `times` is NaN where none do.

    Attributes:
        jumps: whether the control jumps there, or only has a corner.
        bang_bang: whether it jumps from bound to bound.
        windows: for each interval, whether it belongs to a junction.
    """

    times: Float[Array, "intervals controls"]
    jumps: Bool[Array, "intervals controls"]
    bang_bang: Bool[Array, "intervals controls"]
    windows: Bool[Array, "intervals controls"]


class Reconstruction(NamedTuple):
    """Controls that are linear between `nodes`.

    Attributes:
        sizes: each control's largest value.
        errors: how far from linear each is within each interval, away from its junctions.
        sides: -1 on the lower bound, 1 on the upper, else 0.
    """

    nodes: Float[Array, " nodes"]
    opening: Float[Array, "intervals controls"]
    closing: Float[Array, "intervals controls"]
    sizes: Float[Array, " controls"]
    errors: Float[Array, "intervals controls"]
    sides: Int[Array, "intervals controls"]
    junctions: Junctions


def neighbours(array: Array, reach: int) -> Callable[[int], Array]:
    """Return a function that gives, for each row, the row so many places later. Beyond the ends, the last repeats."""
    padded = namespace(array).concatenate([array[:1]] * reach + [array] + [array[-1:]] * reach)
    return lambda by: padded[reach + by : reach + by + len(array)]


class _Means:
    """The means on a grid, with the differences between them. Nothing looks across a breakpoint."""

    def __init__(self, grid: Grid, means: Array) -> None:
        self.xp = xp = namespace(means)
        self.count, self.index = grid.count, xp.arange(len(means))[:, None]
        self.begin, self.end = grid.nodes[:-1, None], grid.nodes[1:, None]
        self.piece = neighbours(xp.cumsum(grid.is_pinned[:-1, None] | (self.index >= grid.count), axis=0), _WINDOW + 1)
        self.width = neighbours(self.end - self.begin, 2)
        self.middle = neighbours((self.begin + self.end) / 2, _WINDOW + 1)
        self.mean = neighbours(means, _WINDOW + 1)
        joined = self.are_one_piece(0, 1)
        secants = (self.mean(1) - means) / xp.where(joined, self.middle(1) - self.middle(0), 1)
        self.joined, self.secant = neighbours(joined, 2), neighbours(xp.where(joined, secants, 0), 2 * _WINDOW + 1)

    def are_one_piece(self, first: int, last: int) -> Array:
        return (self.piece(first) == self.piece(last)) & (self.index + first >= 0) & (self.index + last < self.count)

    def slopes(self) -> tuple[Array, Array]:
        """Return slopes so limited that no line overshoots a neighbour's mean, and their change over an interval."""
        xp, width, secant = self.xp, self.width, self.secant
        has_left, has_right = self.are_one_piece(-1, 0), self.joined(0)

        def beyond(way: int, near: Array, far: Array, has_far: Array) -> Array:
            """Extrapolate the secant that is missing at the end of a piece from the two on the other side."""
            reach = (3 * width(0) + width(way)) / xp.where(has_far, width(0) + 2 * width(way) + width(2 * way), 1)
            return near + xp.where(has_far, (near - far) * reach, 0)

        left = xp.where(has_left, secant(-1), beyond(1, secant(0), secant(1), self.are_one_piece(0, 2)))
        right = xp.where(has_right, secant(0), beyond(-1, secant(-1), secant(-2), self.are_one_piece(-2, 0)))
        own = xp.where(width(0) > 0, width(0), 1)
        to_left, to_right = (1 + xp.where(has, width(way) / own, 1) for way, has in ((-1, has_left), (1, has_right)))
        central = (left * to_right + right * to_left) / (to_left + to_right)
        steepest = xp.where(left * right > 0, xp.minimum(xp.abs(left) * to_left, xp.abs(right) * to_right), 0)
        return xp.clip(central, -steepest, steepest), right - left


class _Jumps(NamedTuple):
    """At each node: its jump's time or NaN, and the lines on both sides, by their value at the node and their slope."""

    times: Array
    before: tuple[Array, Array]
    after: tuple[Array, Array]


def _jumps(means: _Means, slopes: Array, sizes: Array, switching: Array) -> _Jumps:
    xp, node, slope = means.xp, means.end, neighbours(slopes, _WINDOW + 1)
    first, last = -_WINDOW, _WINDOW + 1
    before, after = ((means.mean(k) + slope(k) * (node - means.middle(k)), slope(k)) for k in (first, last))
    height, step = after[0] - before[0], means.mean(1) - means.mean(0)
    least = xp.maximum(_LEAST_JUMP * sizes, _OF_THE_CHANGE * xp.abs(means.mean(last) - means.mean(first)))
    found = means.are_one_piece(first, last) & (xp.abs(height) > least) & (step * height >= _AT_ONE_NODE * height**2)
    if is_known(found) and not found.any():
        return _Jumps(xp.full_like(slopes, xp.nan), before, after)
    steepness = neighbours(xp.abs(means.secant(0)), 2 * _WINDOW)
    for k in range(1, 2 * _WINDOW + 1):
        found &= (steepness(0) > steepness(-k)) & (steepness(0) >= steepness(k))

    width = neighbours(means.width(0), _WINDOW)
    excess = 0 * height
    for k in range(first + 1, last):
        value, rate = before if k <= 0 else after
        excess += width(k) * (means.mean(k) - value - rate * (means.middle(k) - node))
    times = node - excess / xp.where(found, height, 1)
    found &= (times > means.begin) & (times < node + width(1))

    # A jump that stands on a node may belong anywhere between the two middles. The switching function says where.
    later = neighbours(switching, 1)(1)
    direct = (xp.abs(times - node) < 1e-3 * xp.minimum(width(0), width(1))) & (switching * later < 0)
    root = means.middle(0) + switching / xp.where(direct, switching - later, 1) * (means.middle(1) - means.middle(0))
    flat = (before[1] == 0) & (after[1] == 0) & (xp.abs(step - height) <= 1e-6 * xp.abs(height))
    return _Jumps(xp.where(found, xp.where(direct & flat, root, times), xp.nan), before, after)


def _corners(means: _Means, sides: Array, sizes: Array, taken: Array) -> tuple[Array, Array]:
    """Return, for each node, the time or NaN at which a free arc meets a bound; and whether that arc is the later."""
    xp, side, busy = means.xp, neighbours(sides, 3), neighbours(taken, 3)
    leaves = (side(0) != 0) & (side(1) == 0) & (side(2) == 0) & means.are_one_piece(0, 2) & ~busy(2)
    reaches = (side(1) != 0) & (side(0) == 0) & (side(-1) == 0) & means.are_one_piece(-1, 1) & ~busy(-1)
    slope, step = xp.where(leaves, means.secant(1), means.secant(-1)), means.mean(1) - means.mean(0)
    found = (leaves | reaches) & ~busy(0) & ~busy(1) & (slope * step > 0) & (xp.abs(slope) > _LEAST_CORNER * sizes)

    def meeting(free: int, secant: int, bound: int) -> Array:
        rate = means.secant(secant)
        return means.middle(free) + (means.mean(bound) - means.mean(free)) / xp.where(rate == 0, xp.inf, rate)

    # The first free interval leans on the bound, and would only confirm a corner that is misplaced.
    after = xp.where((side(3) == 0) & means.are_one_piece(0, 3) & ~busy(3), meeting(2, 2, 0), xp.inf)
    before = xp.where((side(-2) == 0) & means.are_one_piece(-2, 1) & ~busy(-2), meeting(-1, -2, 1), xp.inf)
    near, far = xp.where(leaves, meeting(1, 1, 0), meeting(0, -1, 1)), xp.where(leaves, after, before)
    times = xp.where(xp.abs(far - near) < _SAME_CORNER * xp.where(leaves, means.width(1), means.width(0)), far, near)
    found &= (times > means.begin) & (times < means.end + means.width(1))
    return xp.where(found, times, xp.nan), leaves


def _move_nodes(means: _Means, times: Array) -> Array:
    """Move each node towards its junction. Where two controls ask for one node, the first has it."""
    xp = means.xp
    wanted = xp.take_along_axis(times, xp.argmin(xp.isnan(times), axis=1)[:, None], axis=1)
    move = xp.clip(wanted - means.end, -_FURTHEST_MOVE * means.width(0), _FURTHEST_MOVE * means.width(1))
    return xp.concatenate([means.begin[:1], means.end + xp.where(xp.isnan(move), 0, move)])


def _join_ends(means: _Means, opening: Array, closing: Array, jumps: Array, sizes: Array) -> tuple[Array, Array]:
    """Give the controls one value at each node, but at a jump, or at a breakpoint where the sides differ plainly."""
    xp, following = means.xp, neighbours(opening, 1)(1)
    jumps_at_a_pin = ~means.joined(0) & (xp.abs(following - closing) > _LEAST_JUMP * sizes)
    apart = jumps | (means.index + 1 >= means.count) | jumps_at_a_pin
    shared = (closing + following) / 2
    opening = xp.concatenate([opening[:1], xp.where(apart, following, shared)[:-1]])
    return opening, xp.where(apart, closing, shared)


def sloping_ends(grid: Grid, means: Array) -> tuple[Array, Array]:
    """Return the ends of each interval, with no regard for junctions or bounds. This much has derivatives."""
    known = _Means(grid, means)
    half_rise = known.slopes()[0] * known.width(0) / 2
    return means - half_rise, means + half_rise


def reconstruct(space: DecisionSpace, grid: Grid, decisions: Array, switching: Array, noise: Array) -> Reconstruction:
    """Return the controls that the decisions stand for, given the switching function's mean over each interval."""
    xp, (first, last) = namespace(decisions), space.split(decisions)
    means = _Means(grid, level := space.means(decisions))
    used = means.index < grid.count
    sizes = xp.maximum(xp.where(used, xp.abs(level), 0).max(axis=0), noise)
    contact = _CONTACT * sizes
    sides = (level >= space.upper - contact) * 1 - (level <= space.lower + contact)
    slopes, bends = means.slopes()

    jumps = _jumps(means, slopes, sizes, switching)
    is_jump = ~xp.isnan(jumps.times)
    owner = neighbours(latest(is_jump, -2 * _WINDOW), _WINDOW)(_WINDOW - 1)
    in_window = means.index - owner <= _WINDOW
    corners, leaves = _corners(means, sides, sizes, in_window)
    times = xp.where(is_jump, jumps.times, corners)

    if space.ramps:
        slopes = (last - first) / xp.where(used & (means.width(0) > 0), means.width(0), 1)
    is_corner = ~xp.isnan(corners)
    after_corner = neighbours(is_corner, 1)(-1) & (means.index > 0)
    slopes = xp.where(after_corner & neighbours(leaves, 1)(-1), means.secant(0), slopes)
    slopes = xp.where(is_corner & ~leaves, means.secant(-1), slopes)

    def of_owner(array: Array) -> Array:
        return xp.take_along_axis(xp.broadcast_to(array, level.shape), xp.maximum(owner, 0), axis=0)

    value, rate = (xp.where(means.index <= owner, *map(of_owner, pair)) for pair in zip(*jumps[1:], strict=True))
    level = xp.where(in_window, value + rate * (means.middle(0) - of_owner(means.end)), level)
    slopes = xp.where(in_window, rate, slopes)

    nodes = _move_nodes(means, times)
    lines = [level + slopes * (ends - means.middle(0)) for ends in (nodes[:-1], nodes[1:])]
    opening, closing = (xp.clip(line, space.lower, space.upper) for line in lines)
    # A line that had to be clipped hides a corner.
    errors = xp.abs(bends) * means.width(0) / 6 + (xp.abs(lines[0] - opening) + xp.abs(lines[1] - closing)) / 2
    windows = in_window | is_corner | after_corner
    on_corner = xp.abs(nodes[1:] - corners) < 1e-6 * means.width(0)
    opening = xp.where(neighbours(on_corner & leaves, 1)(-1) & after_corner, neighbours(closing, 1)(-1), opening)
    closing = xp.where(on_corner & ~leaves, neighbours(opening, 1)(1), closing)
    outer = neighbours(sides, _WINDOW + 1)
    junctions = Junctions(times, is_jump, is_jump & (outer(-_WINDOW) * outer(_WINDOW + 1) < 0), windows)
    opening, closing = _join_ends(means, opening, closing, is_jump, sizes)
    return Reconstruction(nodes[:, 0], opening, closing, sizes, xp.where(used & ~windows, errors, 0), sides, junctions)
