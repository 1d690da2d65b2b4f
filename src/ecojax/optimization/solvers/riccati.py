"""Newton steps by the backward sweep of differential dynamic programming, in time proportional to the intervals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.status import RUNNING
from ecojax.optimization.solvers.interior_point import Direction, InteriorPoint, Point
from ecojax.optimization.transcription.nlp import Effort, Iterate, Nlp
from ecojax.optimization.transcription.quadratic import Quadratic, Terms, pull_back
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.runtime.kernels import kernel
from ecojax.runtime.linear import matvec, solve_positive
from ecojax.runtime.loops import put, row_at


def sweep_back(stages: Transcription, rollout: Rollout, terms: Terms) -> Direction:
    cost_weight, row_slopes, row_duals, row_curvatures, slopes, curvatures = terms
    size, closing = rollout.nodes.shape[1], stages.rows.closing_count

    def cross(carry: tuple[Array, Quadratic, Direction, Array]) -> tuple[Array, Quadratic, Direction, Array]:
        k, value, sweep, checkpoints = carry
        z, before = row_at(rollout.decisions, k), row_at(rollout.nodes, k)

        def pull(step: Callable[..., Array], state: Array, model: Quadratic) -> Quadratic:
            def joint(point: Array) -> Array:
                return jnp.concatenate([step(point[:size], point[size:]), point[size:]])

            return pull_back(joint, jnp.concatenate([state, z]), model[0], lambda v: matvec(model[1], v))

        def add_rows(rows: Callable[..., Array], state: Array, part: slice, model: Quadratic) -> Quadratic:
            slope, curvature = row_at(row_slopes[0], k)[part], row_at(row_curvatures[0], k)[part]
            if not slope.size:
                return model
            point = jnp.concatenate([state, z])

            def values(point: Array) -> Array:
                return rows(k, point[:size], point[size:])

            hessian = pull_back(values, point, row_at(row_duals, k)[part], lambda v: curvature * v)[1]
            return model[0] + jax.vjp(values, point)[1](slope)[0], model[1] + hessian

        model = jnp.pad(value[0], (0, z.size)), jnp.pad(value[1], (0, z.size))
        model = add_rows(stages.closing, row_at(rollout.nodes, k + 1), slice(closing), model)
        model, checkpoints = stages.back_across(k, before, z, checkpoints, pull, model)
        slope, hessian = add_rows(stages.opening, before, slice(closing, None), model)

        right = jnp.column_stack([slope[size:] + row_at(slopes, k), hessian[size:, :size]])
        gains, positive = solve_positive(hessian[size:, size:] + jnp.diag(row_at(curvatures, k)), -right)
        change = jnp.sum(right[:, :, None] * gains[:, None, :], axis=0)
        curvature = hessian[:size, :size] + change[1:, 1:]
        value = slope[:size] + change[1:, 0], (curvature + curvature.T) / 2
        sweep = Direction(
            step=put(sweep.step, gains[:, 0], k),
            gradient=put(sweep.gradient, slope[size:], k),
            costates=put(sweep.costates, value[0], k),
            decrease=sweep.decrease - change[0, 0],
            is_convex=positive & jnp.isfinite(change[0, 0]),
            feedback=put(sweep.feedback, gains[:, 1:], k),  # type: ignore[arg-type]
        )
        return k - 1, value, sweep, checkpoints

    def ending(state: Array) -> Array:
        return jnp.append(*stages.ending(state))

    slope, curvature = jnp.append(cost_weight, row_slopes[1]), jnp.pad(row_curvatures[1], (1, 0))
    value = pull_back(ending, row_at(rollout.nodes, stages.grid.count), slope, lambda v: curvature * v)
    zeros, costates = jnp.zeros_like(rollout.decisions), jnp.tile(value[0], (len(rollout.nodes), 1))
    sweep = Direction(zeros, zeros, costates, jnp.zeros(()), jnp.array(True), jnp.zeros((*zeros.shape, size)))
    carry = stages.grid.count - 1, value, sweep, stages.new_checkpoints()
    return jax.lax.while_loop(lambda c: (c[0] >= 0) & c[2].is_convex, cross, carry)[2]


@kernel
def _newton(nlp: Nlp, start: Iterate, effort: Effort) -> Iterate:
    method = InteriorPoint(nlp, start, effort)

    def iterate(point: Point) -> Point:
        return method.iterate(point, sweep_back(method.stages_for_a_step(point), point.rollout, method.terms(point)))

    none = Direction.zero(start)._replace(feedback=jnp.zeros((*start.decisions.shape, start.costates.shape[1])))
    return method.result(jax.lax.while_loop(lambda point: point.code == RUNNING, iterate, method.start(none)))


class RiccatiNewton:
    """The `NlpSolver` whose Newton steps come from Riccati sweeps, all within one kernel."""

    run, expect = staticmethod(_newton), staticmethod(_newton.expect)
