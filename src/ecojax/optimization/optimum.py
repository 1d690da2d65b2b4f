"""A finished search as plain arrays, in the user's units and sense."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.problem import Problem
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.core.values import is_traced
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import price_of_clearances
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.replay import Ramps, Replay, replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace
from ecojax.optimization.mesh.refinement import Refinement
from ecojax.optimization.mesh.review import SLACK_ROW, switching_function
from ecojax.optimization.transcription.event_grid import controls_taken, latest
from ecojax.optimization.transcription.grid import Grid, pad_grid, with_rows
from ecojax.optimization.transcription.layout import Dimensions
from ecojax.optimization.transcription.nlp import Nlp, RowValues, is_one_of
from ecojax.optimization.transcription.timeline import StepCapacity
from ecojax.structure.roles import roles_of


class Trajectories(NamedTuple):
    """The results that have derivatives. Arrays over time are padded like the grid."""

    time: Float[Array, " nodes"]
    values: Float[Array, "nodes states"]
    costates: Float[Array, "nodes states"]
    controls: Float[Array, "nodes controls"]
    slopes: Float[Array, "nodes controls"]
    running_cost: Scalar
    terminal_cost: Scalar
    multipliers: Float[Array, " constraints"]
    chosen: Float[Array, " chosen"]

    def first_states(self, count: int) -> "Trajectories":
        return self._replace(values=self.values[:, :count], costates=self.costates[:, :count])

    def map_over_time(self, function: Callable[[Array], Array]) -> "Trajectories":
        """Apply a function to each array that has a row for each node."""
        names = "time", "values", "costates", "controls", "slopes"
        return self._replace(**{name: function(getattr(self, name)) for name in names})


class Optimum(NamedTuple):
    """What a search found.

    Attributes:
        grid: with `decisions`, `multipliers`, `step` and `rounding`, the NLP and its solution. The reported controls
            are reconstructed from that, on nodes that may lie a little apart from the grid's.
        modes: if that NLP is of the problem as `modes.py` restates it, the modes in which it starts.
    """

    status: Status
    cost: Scalar
    course: Trajectories
    baseline: Float[Array, "nodes states"]
    baseline_cost: Scalar
    baseline_violation: Scalar
    switching: Float[Array, "nodes controls"]
    maxima: Float[Array, " series"]
    error: Scalar
    control_error: Scalar
    mismatch: Scalar
    violation: Scalar
    residual: Scalar
    iterations: Int[Array, ""]
    history: Float[Array, "iterations 2"]
    start_costs: Float[Array, " starts"]
    starts: Int[Array, ""]
    cost_size: Scalar
    units: Float[Array, " columns"]
    used_newton: Bool[Array, ""]
    grid: Grid
    decisions: Float[Array, "intervals columns"]
    multipliers: RowValues
    step: Scalar
    rounding: Scalar
    relaxed_cost: Scalar
    step_capacity: StepCapacity | None = None
    modes: Float[Array, " modes"] | None = None


def _extend(array: Array, last: Array, size: int) -> Array:
    """Return `size` rows, of which those after row `last` repeat it."""
    xp = namespace(array)
    return array[xp.minimum(xp.arange(size), last)]


def trajectories(
    dims: Dimensions,
    time: Array,
    count: Array,
    ramps: Ramps,
    values: Array,
    terminal_cost: Array,
    costates: Array,
    multipliers: RowValues,
) -> Trajectories:
    """Return a course in the user's sense, from signed costates and the multipliers of the path and final rows."""
    xp = namespace(values)
    inside = (xp.arange(time.size) < count)[:, None]
    slopes = (ramps.closing - ramps.opening) / xp.where(xp.diff(time) > 0, xp.diff(time), 1)[:, None]
    by_row = xp.concatenate([xp.where(inside[:-1], multipliers[0], 0).sum(axis=0), multipliers[1]])
    constraints = xp.arange(len(dims.subjects) - dims.constraints, len(dims.subjects))
    owns = constraints[:, None] == xp.asarray(dims.row_subjects, dtype=int)
    return Trajectories(
        time=time,
        values=_extend(values, count, time.size)[:, : dims.states],
        costates=dims.sign * costates[:, : dims.states],
        controls=xp.where(inside, _extend(ramps.opening, count - 1, time.size), ramps.closing[count - 1]),
        slopes=xp.where(inside, _extend(slopes, count - 1, time.size), 0),
        running_cost=values[count, dims.states],
        terminal_cost=terminal_cost,
        multipliers=-dims.sign * xp.where(owns, xp.asarray(dims.signs) * by_row, 0).sum(axis=1),
        chosen=time[:0] if ramps.chosen is None else ramps.chosen,
    )


def _status(dims: Dimensions, best: Candidate, code: Array, time: Array) -> Status:
    xp, subject = namespace(time), best.replay.subject
    if dims.blocks:
        worst = xp.asarray(dims.row_subjects)[xp.argmax(best.replay.violations / best.nlp.scales.violations)]
        subject = xp.where(is_one_of(code, Code.INFEASIBLE), worst, subject)

    def failed_derivative() -> tuple[Array, Array]:
        """Return the time and the state at which the backward sweep first met an undefined costate."""
        index = xp.arange(time.size)
        undefined = ~xp.isfinite(best.iterate.costates[:, : dims.states]) & (index <= best.nlp.grid.count)[:, None]
        latest = xp.where(undefined.any(axis=1), index, 0).max()
        return time[latest], xp.argmax(xp.append(undefined[latest, dims.states - dims.named_states :], True))

    sound_path = is_one_of(code, Code.NOT_A_NUMBER) & best.replay.completed
    when, subject = branch(sound_path, failed_derivative, (best.replay.time, subject))
    return Status(code[()], when[()], subject[()], dims.subjects)


class _Schedule(NamedTuple):
    nlp: Nlp
    ramps: Ramps
    replay: Replay
    error: Array


def _schedule_to_report(setup: Setup, found: Refinement) -> _Schedule:
    """Return the reconstructed controls, if their own replay bears them out, and else the optimiser's."""
    best = found.best
    own = _Schedule(best.nlp, best.ramps(setup.space), best.replay, found.error)
    if found.review is None:
        return own
    shape = found.review.controls

    def reconstruct() -> _Schedule:
        rows = len(own.ramps.opening)
        nlp = best.nlp.replace(grid=best.nlp.grid._replace(nodes=with_rows(shape.nodes, rows + 1, 1)))
        ramps = own.ramps._replace(opening=with_rows(shape.opening, rows), closing=with_rows(shape.closing, rows))
        replayed = replay(nlp, ramps)
        error = found.error + abs(replayed.cost - best.replay.cost) / nlp.scales.cost
        holds = replayed.is_sound & (error <= nlp.tolerance) & (replayed.violation(nlp) <= nlp.tolerance)
        return choose(holds, _Schedule(nlp, ramps, replayed, error), own)

    return branch(found.is_accurate, reconstruct, own)


def _multipliers_that_matter(best: Candidate) -> RowValues:
    """Return the multipliers with 0 for each slack row, where an interior-point method leaves a trace."""
    (path, final), scales, xp = best.iterate.multipliers, best.nlp.scales, best.xp
    worth = xp.abs(best.iterate.prices)
    worth *= xp.maximum(scales.violations, xp.abs(scales.easing) / settings.LITTLE_ROOM)
    matters = ~(worth < SLACK_ROW * best.nlp.tolerance * scales.cost)
    return path * matters[: path.shape[1]], final * matters[path.shape[1] :]


class Tally(NamedTuple):
    """The signed cost that each start converged to, or NaN. Only so many were `tried`."""

    costs: Float[Array, " starts"]
    tried: Int[Array, ""]


def report(setup: Setup, found: Refinement, code: Array, starts: Tally, relaxed_cost: Scalar | None) -> Optimum:
    """Gather a search's results, with the replay of no control for a baseline."""
    best, dims, xp = found.best, setup.dims, found.best.xp
    iterate, grid = best.iterate, best.nlp.grid
    nlp, ramps, replayed, error = _schedule_to_report(setup, found)
    baseline = replay(nlp, ramps.at_rest(setup.space))

    time = nlp.grid.times(setup.space.start, ramps.horizon)
    switching = dims.sign * switching_function(setup, best.nlp, iterate)
    switching /= xp.where(setup.space.kinds.amounts & (not setup.has_periods), 1, ramps.horizon)
    switching = xp.take_along_axis(switching, latest(controls_taken(setup.space, grid)), axis=0)
    ends, multipliers = (replayed.values, replayed.terminal_cost), _multipliers_that_matter(best)
    return Optimum(
        status=_status(dims, best, code, time),
        cost=dims.sign * replayed.cost,
        course=trajectories(dims, time, grid.count, ramps, *ends, iterate.costates, multipliers),
        baseline=baseline.values[:, : dims.states],
        baseline_cost=dims.sign * baseline.cost,
        baseline_violation=baseline.violation(nlp),
        switching=_extend(switching, grid.count - 1, time.size),
        maxima=replayed.maxima,
        error=error + price_of_clearances(setup, best),
        control_error=xp.where(best.converged, xp.nan if found.review is None else found.review.error, xp.nan)[()],
        mismatch=best.mismatch,
        violation=replayed.violation(nlp),
        residual=iterate.residual,
        iterations=iterate.iterations,
        history=iterate.history,
        start_costs=dims.sign * _extend(starts.costs, starts.tried - 1, starts.costs.size),
        starts=starts.tried[()],
        cost_size=nlp.scales.cost,
        units=nlp.scales.decisions,
        used_newton=best.needs_newton,
        grid=grid,
        decisions=iterate.decisions,
        multipliers=iterate.multipliers,
        step=nlp.steps.min(),
        rounding=iterate.rounding,
        relaxed_cost=dims.sign * (np.nan * replayed.cost if relaxed_cost is None else relaxed_cost),
        step_capacity=best.nlp.step_capacity,
    )


def reported_nodes(grid: Grid) -> Array:
    """Return which nodes tell something new in discrete time: the last, and all but those just after a pulse."""
    xp, index = namespace(grid.nodes), np.arange(grid.nodes.size)
    return (~xp.append(False, grid.instants) & (index < grid.count)) | (index == grid.count)


def trim_padding(found: Optimum, problem: Problem) -> Optimum:
    """Return an optimum without the padding of its arrays, unless it is traced."""
    count = found.grid.count
    if is_traced(count):
        return found
    roles = roles_of(untitled(problem))
    is_stepped = roles.is_discrete and roles.amounts >= set(problem.bounds)
    rows = np.flatnonzero(reported_nodes(found.grid)) if is_stepped else slice(count + 1)
    return found._replace(
        course=found.course.map_over_time(lambda array: array[rows]),
        baseline=found.baseline[rows],
        switching=found.switching[rows],
        grid=pad_grid(found.grid, int(count)),
        decisions=found.decisions[:count],
        multipliers=(found.multipliers[0][:count], found.multipliers[1]),
        history=found.history[: found.iterations],
        start_costs=found.start_costs[: found.starts],
    )
