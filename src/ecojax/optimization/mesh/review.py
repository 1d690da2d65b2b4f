"""Where a grid is too coarse for the controls, and the finer grid with its first guess."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.replay import HamiltonianSlopes, hamiltonian_slopes
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import in_use, namespace
from ecojax.optimization.mesh.reconstruction import Reconstruction, neighbours, reconstruct
from ecojax.optimization.transcription.event_grid import controls_taken
from ecojax.optimization.transcription.grid import Grid, Subdivision, subdivide
from ecojax.optimization.transcription.nlp import Iterate, Nlp
from ecojax.runtime.precision import GOLDEN, epsilon, smallest_normal

# The widths to aim for at the default tolerance, as fractions of the horizon. A switch between bounds is known to half
# an interval. The others are interpolated far more closely, and on a singular arc short intervals only add noise.
_AT_A_SWITCH, _AT_A_JUMP, _AT_A_CORNER, _ON_A_SINGULAR_ARC = 1e-5, 2.5e-4, 5e-4, 1e-3
_ON_A_REGULAR_ARC = 1e-7
# How near a node must be to its junction.
_JUNCTION_ERROR = 3e-5
# One refinement makes a junction's intervals at most this many times shorter, and others this many.
_JUNCTION_REFINEMENT, _MOST_PIECES = 32, 8
# Widths grow by this much for each unit of distance from a junction.
_GRADING = 0.6
# Where all controls rest on bounds, an interval's two halves differ by up to the root of this.
_MOST_UNEVEN = 9.0
# An estimate is rough, so it must come to this share of the allowed error.
_SAFETY = 0.5
# What is left of the change that halving an interval made, for a method of second order and a margin.
_REMAINDER = 1 / 4
# A control that H is linear in counts as if H curved by this share of its largest slope.
_LEAST_CURVATURE = 1e-2
# H counts as linear in a control if it curves by less than this share of that.
_LINEAR = 1e-3
# A pull has its greatest value at one time alone. Over the interval it gains at most this share of what that would.
_MEAN_OF_A_PULL = 1 / 4
# The tip of a peak that is only just resolved may curve this many times more than the parabola that has its mean.
_SHARPER = 6.0
# A control is noise below these shares of both its range and the change in it that would double the cost.
_NOISE_IN_RANGE, _NOISE_IN_COST = 1e-6, 1e-3
# A row is slack if doubling its limit would be worth less than this share of the tolerance.
SLACK_ROW = 1e-3
# Each control has junctions of its own, and a grid that placed those of more would have thousands of intervals.
MOST_EXACT_CONTROLS = 8
_GAUSS_NODES, _GAUSS_WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class Review(NamedTuple):
    """How exact an optimum's controls are. Its arrays have no padding, unless they are traced.

    Attributes:
        error: an estimate of the largest, relative to each control's largest value, away from its jumps.
        stopping_error: the part of that which comes from the optimiser's residual.
        gains: for each interval, the share of the cost that a control would gain by another level for a part of it.
            It is infinite if the interval is too long to tell.
        widths: what each interval should have.
        junction_widths: what the intervals beside each node should have; infinite where they will do.
    """

    controls: Reconstruction
    error: Scalar
    stopping_error: Scalar
    gains: Float[Array, " intervals"]
    widths: Float[Array, " intervals"]
    junction_widths: Float[Array, " nodes"]


def control_tolerance(tolerance: Array) -> Array:
    """Return the error allowed in the controls. The cost is flat at an optimum, so its error is about their square."""
    return tolerance**0.5 / 10


def switching_function(setup: Setup, nlp: Nlp, iterate: Iterate) -> Array:
    """Return the mean of dH/du over each interval, per unit of the grid's time, signed so that less is better."""
    xp, (opening, closing) = namespace(nlp.step), setup.space.split(iterate.gradient)
    spans = nlp.grid.spans[:, None]
    if nlp.grid.plan is not None and not setup.has_periods:
        spans = xp.where(setup.space.kinds.amounts, controls_taken(setup.space, nlp.grid), spans)
    return (opening + closing if setup.space.ramps else opening) / xp.where(spans > 0, spans, xp.inf)


def _junction_widths(grid: Grid, controls: Reconstruction, fineness: Array) -> Array:
    xp, junctions = namespace(fineness), controls.junctions
    width = neighbours(grid.widths[:, None], 1)
    widest = xp.maximum(width(0), width(1))
    goal = fineness * xp.where(junctions.bang_bang, _AT_A_SWITCH, xp.where(junctions.jumps, _AT_A_JUMP, _AT_A_CORNER))
    missed = xp.abs(junctions.times - controls.nodes[1:, None]) > fineness * _JUNCTION_ERROR
    coarse = ~xp.isnan(junctions.times) & ((widest > xp.where(junctions.bang_bang, 4, 2) * goal) | missed)
    wanted = xp.where(coarse, xp.clip(goal, widest / _JUNCTION_REFINEMENT, widest / 2), xp.inf).min(axis=1)
    return xp.concatenate([xp.full(1, xp.inf), wanted])


def _ranges(setup: Setup, nlp: Nlp, switching: Array, curvatures: Array) -> tuple[Array, Array]:
    """Return each control's unit, and the change in it that would double the cost."""
    xp, space, cost = namespace(nlp.step), setup.space, nlp.scales.cost
    leverage = (xp.abs(switching) / cost + xp.sqrt(xp.abs(curvatures) / cost)).max(axis=0)
    return nlp.scales.decisions[: space.controls], 1 / xp.maximum(leverage, smallest_normal())


def _pull_off_bounds(sides: Array, slopes: HamiltonianSlopes, bulge: Array) -> Array:
    """Return the steepest slope of H, within each interval, that draws a control away from the bound that it is on.

    The slope is taken as the parabola through its values at both ends that lies `bulge / 4` above their chord.
    """
    xp, (first, last) = namespace(bulge), (sides * end for end in (slopes.opening, slopes.closing))
    top = xp.where(bulge > 0, xp.clip(0.5 + (last - first) / xp.where(bulge > 0, 2 * bulge, 1), 0, 1), last > first)
    return xp.maximum(first + (last - first) * top + bulge * top * (1 - top), 0)


def _bulges_nearby(bulges: Array, widths: Array) -> Array:
    """Return the largest that each interval's own curvature, or a neighbour's, would give it.

    An interval that spans a whole cycle of the states may show none by chance.
    """
    xp, width = namespace(bulges), neighbours(widths[:, None], 1)
    bulge = neighbours(xp.where(width(0) > 0, xp.abs(bulges), 0), 1)
    ratios = (xp.minimum(width(0) / xp.where(width(k) > 0, width(k), 1), _MOST_PIECES) for k in (-1, 0, 1))
    return xp.stack([bulge(k) * ratio**2 for k, ratio in zip((-1, 0, 1), ratios, strict=True)]).max(axis=0)


def losses_at_switches(setup: Setup, best: Candidate) -> Array:
    """Return the share of the cost that is lost because a control switches on each interval's first node.

    It should do so where the switching function is 0. Halving the grid need not move a switch, and then shows nothing.
    """
    xp, grid, iterate = best.xp, best.nlp.grid, best.iterate
    level = neighbours(setup.space.means(iterate.decisions), 1)
    slope, width = neighbours(switching_function(setup, best.nlp, iterate), 1), neighbours(grid.widths[:, None], 1)
    switches = (slope(-1) * slope(0) < 0) & (width(-1) * width(0) > 0) & ~setup.stepwise
    switches &= ~grid.is_pinned[:-1, None]
    at_node = slope(-1) * width(0) + slope(0) * width(-1)
    steepness = xp.where(switches, 4 * xp.abs(slope(0) - slope(-1)) * (width(-1) + width(0)), 1)
    losses = xp.where(switches, xp.abs(level(0) - level(-1)) * at_node**2 / steepness, 0)
    return losses.sum(axis=1) / best.nlp.scales.cost


def _is_held(nlp: Nlp, iterate: Iterate) -> Bool[Array, "intervals 1"]:
    """Return whether a path constraint binds on each interval."""
    prices = abs(iterate.path_multipliers) * nlp.scales.violations[: iterate.path_multipliers.shape[1]]
    return prices.sum(axis=1, keepdims=True) > nlp.tolerance * nlp.scales.cost * SLACK_ROW


def losses_within_intervals(setup: Setup, best: Candidate) -> Scalar:
    """Return the share of the cost that is lost because the controls do not minimise H all through each interval.

    Where H hardly curves in a control, a move is limited to that control's own size.
    """
    nlp, iterate, space, xp, ramps = best.nlp, best.iterate, setup.space, best.xp, best.ramps(setup.space)
    slopes, at = hamiltonian_slopes(nlp, ramps, best.replay.values, iterate.costates), _GAUSS_NODES[:, None, None]
    bulge = 6 * switching_function(setup, nlp, iterate) - 3 * (slopes.opening + slopes.closing)
    slope = slopes.opening + at * (slopes.closing - slopes.opening) + at * (1 - at) * bulge
    level, curves = ramps.opening + at * (ramps.closing - ramps.opening), slopes.curvature > 0
    size, curvature = xp.abs(level - space.idle).max(axis=(0, 1)), xp.maximum(slopes.curvature, 0)
    step = xp.where(curves, -slope / xp.where(curves, curvature, 1), -xp.sign(slope) * size)
    move = xp.clip(step, xp.maximum(space.lower - level, -size), xp.minimum(space.upper - level, size))
    counts = xp.isfinite(slope) & ~setup.stepwise & ~_is_held(nlp, iterate)
    gains = xp.where(counts, -move * (slope + curvature * move / 2), 0)
    return ((_GAUSS_WEIGHTS @ gains.sum(axis=2)) @ nlp.grid.widths / nlp.scales.cost).astype(best.step_error.dtype)


def review(setup: Setup, best: Candidate, guess: Array) -> Review:
    """Estimate the errors of an optimum's controls. `guess` has the decisions that the coarser grid predicted."""
    nlp, iterate, space, xp = best.nlp, best.iterate, setup.space, best.xp
    slopes = hamiltonian_slopes(nlp, best.ramps(space), best.replay.values, iterate.costates)
    # A control that its bounds hold fixed has none.
    switching = xp.nan_to_num(switching_function(setup, nlp, iterate), posinf=0, neginf=0)
    # Where a constraint holds a node, the costate jumps there, and the node has only its later value.
    slopes = slopes._replace(closing=xp.where(_is_held(nlp, iterate), 2 * switching - slopes.opening, slopes.closing))
    over_time = nlp.grid._replace(plan=None), iterate.decisions, guess, switching, slopes
    grid, decisions, guess, switching, slopes = in_use(over_time, nlp.grid.count, len(guess))

    curvatures = xp.where(grid.used[:, None], slopes.curvature, 0)
    ranges, doubling = _ranges(setup, nlp, switching, curvatures)
    noise = xp.minimum(_NOISE_IN_RANGE * ranges, _NOISE_IN_COST * doubling)
    controls = reconstruct(space, grid, decisions, switching, noise)
    sizes, widths = xp.where(controls.sizes > 0, controls.sizes, 1), grid.widths
    used, level = widths[:, None] > 0, space.means(decisions)
    if setup.stepwise.any():
        used = used & ~setup.stepwise
        opening, closing = (xp.where(setup.stepwise, level, end) for end in (controls.opening, controls.closing))
        controls = controls._replace(opening=opening, closing=closing, sides=xp.where(used, controls.sides, 1))
    least_curvature = _LEAST_CURVATURE * xp.abs(switching).max(axis=0) / sizes
    curvature = xp.maximum(slopes.curvature, 0) + least_curvature

    def newton_step(slope: Array) -> Array:
        step = xp.where(used & (curvature > 0), -slope / xp.where(curvature > 0, curvature, 1), 0)
        return xp.abs(xp.clip(step, space.lower - level, space.upper - level)) / sizes

    errors = controls.errors / sizes
    change = xp.abs(level - space.means(guess)) / sizes
    remainder = xp.where(used & ~controls.junctions.windows, _REMAINDER * change, 0)
    gains, doubts = xp.zeros_like(widths), xp.zeros_like(errors)
    if not setup.dims.limits_controls:
        # A control that leaves its bound for less than an interval shows only in the Hamiltonian.
        bulges, sides = 6 * switching - 3 * (slopes.opening + slopes.closing), controls.sides
        rests = used & (sides != 0) & ~controls.junctions.windows
        errors = xp.maximum(errors, newton_step(sides * rests * _pull_off_bounds(sides, slopes, sides * bulges)))
        nearby = _bulges_nearby(bulges, widths)
        pull, possible = (rests * _pull_off_bounds(sides, slopes, k * nearby) for k in (1, _SHARPER))
        move = xp.minimum(pull / xp.maximum(slopes.curvature, smallest_normal()), xp.maximum(sizes, doubling))
        gains = widths * (pull * xp.minimum(move, ranges)).sum(axis=1) * _MEAN_OF_A_PULL / nlp.scales.cost
        gains, doubts = gains + losses_at_switches(setup, best)[: len(gains)], newton_step(sides * possible)
    gains = xp.where(slopes.coarseness > 1, xp.inf, gains)

    allowed = _SAFETY * control_tolerance(nlp.tolerance)
    fineness = xp.maximum(control_tolerance(nlp.tolerance) / 1e-3, 1e8 * epsilon())
    linear = slopes.curvature <= _LINEAR * least_curvature
    singular = linear & (controls.sides == 0)
    narrowest = fineness * xp.where(singular, _ON_A_SINGULAR_ARC, xp.where(linear, _AT_A_SWITCH, _ON_A_REGULAR_ARC))
    pieces = xp.where(errors > allowed, xp.minimum(xp.sqrt(2 * errors / allowed), _MOST_PIECES), 1)
    pieces, errors = xp.maximum(pieces, 1 + (xp.maximum(remainder, doubts) > allowed)), xp.maximum(errors, remainder)
    pieces = xp.maximum(xp.minimum(pieces, widths[:, None] / narrowest), 1).max(axis=1)
    pieces = xp.maximum(pieces, xp.ceil(slopes.coarseness))
    steps = newton_step(switching)
    stopping_error = xp.where(best.needs_newton, 0, steps.max())
    # Newton's barrier holds a control that barely affects the cost away from its bound, and no grid mends that.
    # A step beyond the barrier's reach is noise from the multipliers.
    reach = xp.sqrt(nlp.barrier * nlp.scales.cost / xp.maximum(curvature, smallest_normal())) / sizes
    barrier_error = xp.where(slopes.curvature > least_curvature, xp.minimum(steps, reach), 0).max()
    error = xp.maximum(errors.max(), xp.maximum(stopping_error, barrier_error))
    wanted = xp.diff(controls.nodes) / pieces, _junction_widths(grid, controls, fineness)
    return Review(controls, error, stopping_error, gains, *wanted)


def wanted_subdivision(found: Review, halve: Array) -> Subdivision:
    """Return cuts that are graded towards each junction that needs it. No interval that `halve` marks stays whole."""
    xp, nodes = namespace(found.error), found.controls.nodes
    widths = xp.diff(nodes)
    onwards = xp.minimum.accumulate(found.junction_widths - _GRADING * nodes) + _GRADING * nodes
    backwards = xp.minimum.accumulate((found.junction_widths + _GRADING * nodes)[::-1])[::-1] - _GRADING * nodes
    graded, own = xp.minimum(onwards, backwards), xp.minimum(found.widths, xp.where(halve, widths / 2, widths))
    first, last = (xp.where(widths > 0, xp.minimum(own, end), 1) for end in (graded[:-1], graded[1:]))
    growth = xp.where(xp.abs(last / first - 1) > 1e-2, last / first, 1)
    typical = xp.where(growth == 1, first, (last - first) / xp.log(xp.where(growth == 1, 2, growth)))
    # An interval only a little too wide is left whole.
    pieces = xp.clip(xp.ceil(widths / typical - 0.3), 1, 2 * _MOST_PIECES)
    # A cycle of the states could otherwise meet every node in one phase, and hide a pull on the controls.
    rests = (pieces == 2) & (graded[:-1] > widths) & (graded[1:] > widths) & (found.controls.sides != 0).all(axis=1)
    rests &= xp.isfinite(found.gains)
    growth = xp.where(rests, _MOST_UNEVEN ** (2 * (GOLDEN * xp.arange(len(widths)) % 1) - 1), growth)
    return Subdivision(xp.where(widths > 0, pieces, 0).astype(int), growth)


def on_finer_grid(
    setup: Setup, best: Candidate, nodes: Array, ends: tuple[Array, Array], cuts: Subdivision, capacity: int
) -> Candidate:
    """Move controls with these `ends` between `nodes` to a finer grid. Only the NLP and decisions are up to date."""
    xp, space, iterate, old = best.xp, setup.space, best.iterate, best.nlp.grid
    grid, parent, begin, end = subdivide(old._replace(nodes=nodes), cuts, capacity, setup.has_periods)
    start, rise = ends[0][parent], (ends[1] - ends[0])[parent]
    opening, closing = (xp.clip(start + share[:, None] * rise, space.lower, space.upper) for share in (begin, end))
    constants = iterate.decisions[parent, space.first_constant :]
    decisions = space.columns(opening if space.ramps else (opening + closing) / 2, constants, closing)
    if old.slopes is not None:
        grid = grid._replace(slopes=space.slopes(opening, closing) * (not setup.has_flat_controls))
    # After a failure the multipliers mean nothing.
    path = xp.where(best.converged, iterate.path_multipliers[parent] * (end - begin)[:, None], 0)
    final = xp.where(best.converged, iterate.final_multipliers, 0)

    def resize(array: Array, rows: int) -> Array:
        return array if len(array) == rows else xp.zeros((rows, array.shape[1]), array.dtype)

    local_steps = None if best.nlp.local_steps is None else best.nlp.local_steps[parent]
    fine = best.with_nlp(grid=grid, local_steps=local_steps).with_iterate(
        decisions=decisions, path_multipliers=path, final_multipliers=final
    )
    costates, values = (resize(array, capacity + 1) for array in (iterate.costates, best.replay.values))
    fine = fine.with_iterate(costates=costates, gradient=resize(iterate.gradient, capacity))
    return fine._replace(replay=best.replay._replace(values=values))
