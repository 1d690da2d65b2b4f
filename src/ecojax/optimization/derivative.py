"""Derivatives of an optimum in the problem's numbers.

The cost's come from the envelope theorem, and the rest from the implicit function theorem on the
optimality conditions. Each is computed only if the caller's result depends on it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecojax.core.problem import Problem
from ecojax.core.readings import idle_controls
from ecojax.core.values import is_traced
from ecojax.optimization.candidates.replay import Ramps
from ecojax.optimization.candidates.setup import Request
from ecojax.optimization.mesh.reconstruction import sloping_ends
from ecojax.optimization.modes import with_modes
from ecojax.optimization.optimum import Optimum, Trajectories, reported_nodes, trajectories
from ecojax.optimization.transcription.choose import transcribed
from ecojax.optimization.transcription.nlp import RowValues
from ecojax.optimization.transcription.shooting import Transcription
from ecojax.runtime.kernels import compiled
from ecojax.runtime.linear import solve_linear
from ecojax.runtime.loops import row_at
from ecojax.runtime.precision import epsilon, smallest_normal
from ecojax.runtime.reverse import by_jacobian, change, constant, no_tangent, without_derivative
from ecojax.stepping.fixed import rollout
from ecojax.structure.delays import Delays
from ecojax.systems.choose import with_states

_DIRECTIONS_AT_ONCE = 16


def _stages(problem: Problem, found: Optimum, stiff: bool) -> Transcription:
    problem = with_states(problem, found.baseline.shape[1])
    problem = problem if found.modes is None else with_modes(problem, found.modes)
    grid = jax.tree.map(jnp.asarray, found.grid)
    stages = transcribed(problem, stiff, grid, found.units, found.step, found.step_capacity)
    stages = stages.follow_the_problem(stages.space.chosen(found.decisions[0]))
    return stages.round_kinks(jnp.maximum(found.rounding, epsilon()))


def _fixed(problem: Problem, found: Optimum, stiff: bool) -> tuple[Transcription, Array]:
    """Return the transcription and the scaled decisions, with no derivatives."""
    stages = _stages(jax.lax.stop_gradient(problem), found, stiff)
    return stages, stages.scale(found.decisions)


def _moves_of_bounds(stages: Transcription, z: Array) -> Array:
    """Return 0, with the derivatives that keep each decision that is on a bound on it."""
    return change(jnp.where(z == stages.z_lower, stages.z_lower, jnp.where(z == stages.z_upper, stages.z_upper, 0)))


def _at_nil_lags(problem: Problem) -> Array | float:
    """As a control's lag leaves 0 a new arc opens before the end, for which no grid has a node."""
    if (delays := Delays.of(problem)) is None:
        return 0.0
    return without_derivative(delays.lags, delays.is_nil & delays.found.of_controls)


def _as_reconstructed(found: Optimum) -> Optimum:
    """Return it with its nodes on the switches. The cost hardly feels a switch's error, but its derivatives do."""
    time, controls, slopes = found.course.time, found.course.controls[:-1], found.course.slopes[:-1]
    if found.grid.plan is not None or found.step_capacity is not None or controls.shape != found.decisions.shape:
        return found
    grid = found.grid._replace(nodes=(time - time[0]) / (time[-1] - time[0]))
    return found._replace(grid=grid, decisions=controls + slopes * jnp.diff(time)[:, None] / 2)


def _reversible_lagrangian(stages: Transcription, z: Array, nodes: Array, multipliers: RowValues) -> Array:
    """Return the signed Lagrangian by the loop that has a reverse mode. `nodes` has the states that it will reach."""
    (path, final), closing = multipliers, stages.rows.closing_count

    def step(k: Array, j: Array, count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (before, priced), here, prices = carry, row_at(z, k), row_at(path, k)
        after = stages.step(k, j, count, before, here)
        for rows, state, own, is_due in (
            (stages.opening, before, prices[closing:], j == 0),
            (stages.closing, after, prices[:closing], j == count - 1),
        ):
            priced += jnp.sum(jnp.where(is_due & (own != 0), own * rows(k, state, here), 0)) if own.size else 0
        return after, priced

    def steps_in(k: Array) -> Array:
        return stages.step_count(k, row_at(nodes, k), row_at(z, k))

    first = stages.initial(), jnp.zeros(())
    (last, priced), _ = rollout(steps_in, step, first, stages.grid.count, len(nodes), lambda c: c[1][None], True)
    cost, rows = stages.ending(last)
    return cost + priced + jnp.sum(final * rows)


@compiled
def lagrangian(problem: Problem, found: Optimum, stiff: bool, in_reverse: bool = False) -> Array:
    """Return it in the user's sense. It has the optimal cost's derivatives; and without delays, `in_reverse` too."""
    found = _as_reconstructed(found)
    stages, (frozen, z) = _stages(problem, found, stiff), _fixed(problem, found, stiff)
    following, (path, final) = z + _moves_of_bounds(stages, z), found.multipliers
    if in_reverse:
        return stages.sign * _reversible_lagrangian(stages, following, frozen.roll(z).nodes, found.multipliers)
    run = stages.roll(following)
    return stages.sign * (run.cost + jnp.sum(path * run.path) + jnp.sum(final * run.final)) + _at_nil_lags(problem)


def _conditions(stages: Transcription, point: tuple[Array, Array, Array]) -> tuple[Array, ...]:
    run = stages.roll(point[0])
    return stages.gradient(run, 1.0, *point[1:])[0], run.path, run.final


@compiled
def _course(problem: Problem, found: Optimum, stiff: bool) -> Trajectories:
    """The course after one Newton step on the conditions. The step is zero, but its derivatives are not."""
    frozen, z = _fixed(problem, found, stiff)
    stages = _stages(problem, found, stiff)
    point, unravel = ravel_pytree((z, *found.multipliers))
    moves = _moves_of_bounds(stages, z)
    values = ravel_pytree(_conditions(stages, (z + moves, *found.multipliers)))[0]
    fixed = jax.lax.stop_gradient(values)

    def column(index: Array) -> Array:
        way = (jnp.arange(point.size) == index).astype(float)
        return jax.jvp(lambda at: ravel_pytree(_conditions(frozen, unravel(at)))[0], (point,), (way,))[1]

    matrix = jax.lax.map(column, jnp.arange(point.size), batch_size=_DIRECTIONS_AT_ONCE).T

    # Complementarity, linearised: a condition counts by its slack's weight, and its unknown by the rest.
    slack = jnp.minimum(jnp.minimum(z - frozen.z_lower, frozen.z_upper - z), 1) * frozen.decides * (frozen.unit > 0)
    split = frozen.rows.path_count
    used = frozen.path_weights() > 0
    equality = (
        ravel_pytree(
            (
                jnp.zeros(z.shape),
                used * frozen.rows.equality[:split] * 1.0,
                frozen.rows.equality[split:] * 1.0,
            )
        )[0]
        > 0
    )
    is_row = jnp.arange(point.size) >= z.size
    weight = jnp.where(equality, 1.0, jnp.concatenate([slack.ravel(), jnp.abs(point[z.size :])]))
    rest = jnp.where(is_row, jnp.where(equality, 0, jnp.minimum(fixed, 0)), jnp.abs(fixed))
    # Rows that repeat one another would leave their multipliers undetermined.
    softness = 1e-10 * jnp.sum(matrix**2, axis=1) / jnp.maximum(jnp.max(jnp.abs(jnp.diag(matrix))), smallest_normal())
    rest = jnp.where(weight > 0, rest - is_row * weight * (softness + smallest_normal() ** 0.5), 1)
    matrix = weight[:, None] * matrix + jnp.diag(rest)
    sizes = jnp.max(jnp.abs(matrix), axis=1)
    z, path, final = unravel(point - solve_linear(matrix / sizes[:, None], weight * (values - fixed) / sizes))

    run = stages.roll(z + moves + _at_nil_lags(problem))
    decisions, count = stages.in_force(run), stages.grid.count
    chosen = stages.space.chosen(decisions[0])
    system = stages.at(chosen).system
    states = run.nodes[:, : stages.initial().size - stages.held].at[0].set(system.initial())
    time, ends = stages.times(stages.grid, decisions), stages.space.split(decisions)
    ends = ends if stages.grid.slopes is None else sloping_ends(stages.grid, ends[0])
    course = trajectories(
        stages.dims,
        time,
        count,
        Ramps(*ends, time[-1] - time[0], chosen),
        states,
        system.terminal_cost(time[-1], states[count]),
        stages.gradient(run, 1.0, path, final)[1],
        (path, final),
    )
    return course.first_states(found.baseline.shape[1]).map_over_time(lambda values: _as_reported(found, values))


def _as_reported(found: Optimum, values: Array) -> Array:
    """In discrete time only some of the nodes are."""
    if len(values) == (size := len(found.course.time)):
        return values
    return values[jnp.nonzero(reported_nodes(found.grid), size=size)[0]]


@compiled
def _baseline(problem: Problem, found: Optimum, stiff: bool) -> tuple[Array, Array]:
    stages = _stages(problem, found, stiff)
    is_moved = stages.space.free_horizon or found.grid.plan is not None
    times = _course(problem, found, stiff).time if is_moved else stages.times(stages.grid, found.decisions)
    count = jnp.minimum(found.grid.count, times.size - 1)
    path = stages.system.follow(times, count, lambda k: lambda t: idle_controls(problem), 1e-9)
    return path.values[:, : found.baseline.shape[1]], stages.system.cost(times[-1], path.values[-1]) + path.correction


def differentiable(find: Callable[[Any], tuple[Request, Optimum]]) -> Callable[[Any], Optimum]:
    """`find((problem, guess))`, with derivatives in the problem."""

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Optimum, Optimum]:
        # Known inputs must stay known, for the search to refine and recompile as it needs.
        request, found = find(constant(primals[0]) if is_traced(primals) else primals[0])
        poison = jnp.where(found.status.ok, 1.0, jnp.nan)

        def slopes(function: Any) -> Any:
            moved = by_jacobian(
                lambda problem: function(problem, found, request.options.stiff), primals[0][0], tangents[0][0]
            )
            return jax.tree.map(lambda part: poison * part, moved)

        baseline, baseline_cost = slopes(_baseline)
        moving = dict(cost=slopes(lagrangian), course=slopes(_course), baseline=baseline, baseline_cost=baseline_cost)
        tangent = jax.tree.map(no_tangent, found)._replace(**moving)
        if primals[0][0].on_off:
            tangent = tangent._replace(relaxed_cost=jnp.nan * moving["cost"])
        return jax.tree.map(jnp.asarray, found), tangent

    function = jax.custom_jvp(lambda arguments: find(arguments)[1])
    function.defjvp(rule, symbolic_zeros=True)
    return function
