"""A finished search as plain arrays, in the user's units and sense."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.core.problem import Problem
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.core.values import is_traced
from ecojax.optimization.candidates.calibration import Candidate, price_of_clearances, ramps_of, relative_violation
from ecojax.optimization.candidates.obstacles import Obstacles
from ecojax.optimization.candidates.replay import Ramps, Replay, replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace
from ecojax.optimization.mesh.refinement import Refinement, final_code
from ecojax.optimization.mesh.review import SLACK_ROW, switching_function
from ecojax.optimization.transcription.event_grid import controls_taken, latest
from ecojax.optimization.transcription.grid import Grid, padded, with_rows
from ecojax.optimization.transcription.layout import Structure
from ecojax.optimization.transcription.nlp import Multipliers, Nlp
from ecojax.optimization.transcription.timeline import Room
from ecojax.structure.roles import roles_of


class Trajectories(NamedTuple):
    """The results that have derivatives. Arrays over time are padded like the grid."""

    time: Array
    values: Array
    costates: Array
    controls: Array
    slopes: Array
    running_cost: Array
    terminal_cost: Array
    multipliers: Array
    chosen: Array


class Optimum(NamedTuple):
    """What a search found.

    Attributes:
        grid: with `decisions`, `multipliers`, `step` and `rounding`, the NLP and its solution. The reported controls
            are reconstructed from that, on nodes that may lie a little apart from the grid's.
    """

    status: Status
    cost: Array
    course: Trajectories
    baseline: Array
    baseline_cost: Array
    baseline_violation: Array
    switching: Array
    maxima: Array
    error: Array
    control_error: Array
    mismatch: Array
    violation: Array
    residual: Array
    iterations: Array
    history: Array
    start_costs: Array
    used_newton: Array
    grid: Grid
    decisions: Array
    multipliers: Multipliers
    step: Array
    rounding: Array
    relaxed_cost: Array
    room: Room | None = None


def _extended(array: Array, last: Array, size: int) -> Array:
    """`size` rows, of which those after row `last` repeat it."""
    xp = namespace(array)
    return array[xp.minimum(xp.arange(size), last)]


def trajectories(
    structure: Structure,
    time: Array,
    count: Array,
    ramps: Ramps,
    values: Array,
    terminal_cost: Array,
    costates: Array,
    multipliers: Multipliers,
) -> Trajectories:
    """From signed costates, and the multipliers of the path and final rows."""
    xp = namespace(values)
    inside = (xp.arange(time.size) < count)[:, None]
    slopes = (ramps.closing - ramps.opening) / xp.where(xp.diff(time) > 0, xp.diff(time), 1)[:, None]
    by_row = xp.concatenate([xp.where(inside[:-1], multipliers[0], 0).sum(axis=0), multipliers[1]])
    constraints = xp.arange(len(structure.subjects) - structure.constraints, len(structure.subjects))
    owns = constraints[:, None] == xp.asarray(structure.row_subjects, dtype=int)
    return Trajectories(
        time,
        _extended(values, count, time.size)[:, : structure.states],
        structure.sign * costates[:, : structure.states],
        xp.where(inside, _extended(ramps.opening, count - 1, time.size), ramps.closing[count - 1]),
        xp.where(inside, _extended(slopes, count - 1, time.size), 0),
        values[count, structure.states],
        terminal_cost,
        -structure.sign * xp.where(owns, xp.asarray(structure.signs) * by_row, 0).sum(axis=1),
        time[:0] if ramps.chosen is None else ramps.chosen,
    )


def _status(structure: Structure, best: Candidate, code: Array, time: Array) -> Status:
    xp, subject = namespace(time), best.replay.subject
    if structure.blocks:
        worst = xp.asarray(structure.row_subjects)[xp.argmax(best.replay.violations / best.nlp.scales.violations)]
        subject = xp.where(code == int(Code.INFEASIBLE), worst, subject)

    def failed_derivative() -> tuple[Array, Array]:
        """First where the backward sweep met it."""
        index = xp.arange(time.size)
        undefined = ~xp.isfinite(best.iterate.costates[:, : structure.states]) & (index <= best.nlp.grid.count)[:, None]
        latest = xp.where(undefined.any(axis=1), index, 0).max()
        return time[latest], xp.argmax(xp.append(undefined[latest, structure.states - structure.named_states :], True))

    sound_path = (code == int(Code.NOT_A_NUMBER)) & best.replay.completed
    when, subject = branch(sound_path, failed_derivative, (best.replay.time, subject))
    return Status(code[()], when[()], subject[()], structure.subjects)


class _Schedule(NamedTuple):
    nlp: Nlp
    ramps: Ramps
    replay: Replay
    error: Array


def _reported(setup: Setup, found: Refinement) -> _Schedule:
    """The reconstructed controls, if their own replay bears them out. Else the optimiser's, which are near them."""
    best, xp = found.best, namespace(found.change)
    own = _Schedule(best.nlp, ramps_of(setup, best.nlp, best.iterate.decisions), best.replay, found.error)
    if found.review is None:
        return own
    shape = found.review.controls

    def reconstructed() -> _Schedule:
        rows = len(own.ramps.opening)
        nlp = best.nlp.replace(grid=best.nlp.grid._replace(nodes=with_rows(shape.nodes, rows + 1, 1)))
        ramps = own.ramps._replace(opening=with_rows(shape.opening, rows), closing=with_rows(shape.closing, rows))
        replayed = replay(nlp, ramps)
        error = found.error + xp.abs(replayed.cost - best.replay.cost) / nlp.scales.cost
        holds = (
            replayed.completed
            & ~replayed.jumped
            & (xp.maximum(error, relative_violation(replayed, nlp)) <= nlp.tolerance)
        )
        return choose(holds, _Schedule(nlp, ramps, replayed, error), own)

    return branch(found.is_accurate, reconstructed, own)


def _multipliers_that_matter(best: Candidate) -> tuple[Array, Array]:
    """The multipliers, with 0 for a slack row. An interior-point method leaves it a trace."""
    path, final, scales = best.iterate.path_multipliers, best.iterate.final_multipliers, best.nlp.scales
    xp = namespace(final)
    worth = xp.abs(xp.concatenate([path.sum(axis=0), final])) * scales.violations
    matters = ~(worth < SLACK_ROW * best.nlp.tolerance * scales.cost)
    return path * matters[: path.shape[1]], final * matters[path.shape[1] :]


def report(setup: Setup, found: Refinement, start_costs: Array, obstacles: Obstacles, relaxed_cost: Array) -> Optimum:
    best, structure, xp = found.best, setup.structure, namespace(found.change)
    iterate, grid = best.iterate, best.nlp.grid
    nlp, ramps, replayed, error = _reported(setup, found)
    idle = xp.broadcast_to(setup.space.idle, ramps.opening.shape)
    baseline = replay(nlp, Ramps(idle, idle, ramps.horizon, None if ramps.chosen is None else setup.space.choices[2]))

    time = nlp.grid.times(setup.space.start, ramps.horizon)
    multipliers = iterate.path_multipliers, iterate.final_multipliers
    switching = structure.sign * switching_function(setup, best.nlp, iterate)
    switching /= xp.where(setup.space.kinds.amounts & (not setup.has_periods), 1, ramps.horizon)
    switching = xp.take_along_axis(switching, latest(controls_taken(setup.space, grid)), axis=0)
    if grid.plan is not None:
        obstacles = obstacles._replace(unplaced=grid.plan.overflows)
    code = obstacles.explain(final_code(setup, found))
    return Optimum(
        status=_status(structure, best, code, time),
        cost=structure.sign * replayed.cost,
        course=trajectories(
            structure,
            time,
            grid.count,
            ramps,
            replayed.values,
            replayed.terminal_cost,
            iterate.costates,
            _multipliers_that_matter(best),
        ),
        baseline=baseline.values[:, : structure.states],
        baseline_cost=structure.sign * baseline.cost,
        baseline_violation=relative_violation(baseline, nlp),
        switching=_extended(switching, grid.count - 1, time.size),
        maxima=replayed.maxima,
        error=error + price_of_clearances(setup, best),
        control_error=xp.where(best.converged, xp.nan if found.review is None else found.review.error, xp.nan)[()],
        mismatch=best.mismatch,
        violation=relative_violation(replayed, nlp),
        residual=iterate.residual,
        iterations=iterate.iterations,
        history=iterate.history,
        start_costs=structure.sign * start_costs,
        used_newton=best.needs_newton,
        grid=grid,
        decisions=iterate.decisions,
        multipliers=multipliers,
        step=nlp.step,
        rounding=iterate.rounding,
        relaxed_cost=structure.sign * relaxed_cost,
        room=best.nlp.room,
    )


def reported_nodes(grid: Grid) -> Array:
    """In discrete time, whether each tells something new: all but those just after a pulse do, and the last."""
    xp, index = namespace(grid.nodes), np.arange(grid.nodes.size)
    return (~xp.append(False, grid.instants) & (index < grid.count)) | (index == grid.count)


def trimmed(found: Optimum, problem: Problem) -> Optimum:
    """Without the padding, unless it is traced."""
    count = found.grid.count
    if is_traced(count):
        return found
    roles = roles_of(untitled(problem))
    is_stepped = roles.is_discrete and roles.amounts >= set(problem.bounds)
    rows = np.flatnonzero(reported_nodes(found.grid)) if is_stepped else slice(count + 1)
    over_time = {name: getattr(found.course, name)[rows] for name in Trajectories._fields[:5]}
    return found._replace(
        course=found.course._replace(**over_time),
        baseline=found.baseline[rows],
        switching=found.switching[rows],
        grid=padded(found.grid, int(count)),
        decisions=found.decisions[:count],
        multipliers=(found.multipliers[0][:count], found.multipliers[1]),
        history=found.history[: found.iterations],
    )
