"""A finished search as plain arrays, in the user's units and sense."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.named import stack
from ecojax.core.status import Code, Status
from ecojax.core.values import is_traced
from ecojax.optimization.grid import Grid, trimmed_grid
from ecojax.optimization.search import Search, violation
from ecojax.optimization.transcription import Layout, Transcription
from ecojax.optimization.trial import Task, transcribe


class Course(NamedTuple):
    """The findings that have derivatives. Arrays over time are padded like the grid."""

    time: Array
    values: Array
    costates: Array
    controls: Array
    slopes: Array
    running_cost: Array
    terminal_cost: Array
    multipliers: Array


class Findings(NamedTuple):
    status: Status
    cost: Array
    course: Course
    baseline: Array
    baseline_cost: Array
    switching: Array
    grid: Grid
    decisions: Array
    multipliers: tuple[Array, Array]
    step: Array
    mismatch: Array
    error: Array
    violation: Array
    residual: Array
    iterations: Array
    history: Array
    start_costs: Array
    maxima: Array


def extended(array: Array, last: Any, size: int) -> Array:
    """`size` rows, of which those after row `last` repeat it."""
    return array[jnp.minimum(jnp.arange(size), last)]


def course_of(
    stages: Transcription, decisions: Array, values: Array, costates: Array, path: Array, final: Array
) -> Course:
    """From decisions, states, signed costates and the multipliers of the path and final rows."""
    dynamics, count = stages.dynamics, stages.grid.count
    time = stages.times(stages.grid, decisions)
    first, last = stages.ends(decisions)
    inside = (jnp.arange(time.size) < count)[:, None]
    slopes = (last - first) / jnp.where(inside[:-1], jnp.diff(time)[:, None], 1)
    by_row = jnp.concatenate([jnp.sum(jnp.where(inside[:-1], path, 0), axis=0), final])
    worth = [
        sum(-stages.sign * row.sign * by_row[i] for i, row in enumerate(stages.rows.all) if row.owner == owner)
        for owner in range(len(stages.problem.constraints))
    ]
    return Course(
        time,
        extended(values, count, time.size)[:, : dynamics.size],
        stages.sign * costates[:, : dynamics.size],
        jnp.where(inside, extended(first, count - 1, time.size), last[count - 1]),
        jnp.where(inside, extended(slopes, count - 1, time.size), 0),
        values[count, dynamics.size],
        dynamics.terminal_cost(time[-1], values[count]),
        stack(worth),
    )


def _status(layout: Layout, search: Search) -> Status:
    best, dynamics = search.best, layout.dynamics
    subject, time = best.replay.subject, best.replay.time
    if layout.rows.all:
        owners = jnp.array([row.owner for row in layout.rows.all]) - len(layout.problem.constraints)
        worst = len(dynamics.subjects()) + owners[jnp.argmax(best.replay.violations / best.scales.sizes)]
        subject = jnp.where(search.code == int(Code.INFEASIBLE), worst, subject)
    # If the path is sound it was a derivative that failed, first where the backward sweep met it.
    undefined = ~jnp.isfinite(best.iterate.costates[:, : dynamics.size])
    undefined &= jnp.arange(undefined.shape[0])[:, None] <= best.grid.count
    latest = jnp.max(jnp.where(undefined.any(axis=1), jnp.arange(undefined.shape[0]), 0))
    derivative = (search.code == int(Code.NOT_A_NUMBER)) & (best.replay.code == int(Code.COMPLETED))
    culprit = jnp.argmax(jnp.append(undefined[latest, dynamics.size - len(layout.problem.initial) :], True))
    time = jnp.where(derivative, layout.times(best.grid, best.iterate.decisions)[latest], time)
    return dynamics.status(search.code, time, jnp.where(derivative, culprit, subject))


def findings_of(task: Task, search: Search) -> Findings:
    best, baseline = search.best, search.best.baseline
    stages, iterate = transcribe(task, best), best.iterate
    multipliers = iterate.path_multipliers, iterate.final_multipliers
    course = course_of(stages, iterate.decisions, best.replay.values, iterate.costates, *multipliers)
    course = course._replace(terminal_cost=course.terminal_cost + best.replay.correction)
    first, last = stages.ends(iterate.gradient / stages.weights)
    density = stages.sign * (first + last) / (2 * (course.time[-1] - course.time[0]))
    rows = jnp.arange(density.shape[0])
    density = density[jax.lax.cummax(jnp.where(best.grid.spans > 0, rows, 0))]
    return Findings(
        _status(stages, search),
        stages.sign * best.replay.cost,
        course,
        baseline.values[:, : stages.dynamics.size],
        stages.sign * baseline.cost,
        extended(density, best.grid.count - 1, course.time.size),
        best.grid,
        iterate.decisions,
        multipliers,
        best.step,
        best.mismatch,
        search.error,
        violation(best),
        iterate.residual,
        iterate.iterations,
        iterate.history,
        stages.sign * search.start_costs,
        best.replay.maxima,
    )


def trimmed(found: Findings) -> Findings:
    """Without the padding, unless the findings are traced."""
    count = found.grid.count
    if is_traced(count):
        return found
    course = found.course._replace(**{name: getattr(found.course, name)[: count + 1] for name in Course._fields[:5]})
    return found._replace(
        course=course,
        baseline=found.baseline[: count + 1],
        switching=found.switching[: count + 1],
        grid=trimmed_grid(found.grid),
        decisions=found.decisions[:count],
        multipliers=(found.multipliers[0][:count], found.multipliers[1]),
        history=found.history[: found.iterations],
    )
