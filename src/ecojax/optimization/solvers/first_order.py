"""Projected gradient with an optax optimiser, inside the method of multipliers."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from ecojax.core.status import RUNNING, Code, first_of
from ecojax.optimization.solvers.augmented_lagrangian import LEAST_INVERSE_WEIGHT, RUNAWAY, Merit, Penalty
from ecojax.optimization.solvers.lbfgs import QuasiNewtonState, bounded_lbfgs
from ecojax.optimization.solvers.shared_limits import SharedLimits, shared_rows
from ecojax.optimization.solvers.spg import spectral_projected_gradient
from ecojax.optimization.transcription.nlp import DUPLICATE, Effort, Iterate, Nlp, is_one_of
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.runtime.kernels import kernel

_SHORTEST_FRACTION = 1e-14
# The most gradients to spend on a residual smaller than the cost needs.
_POLISHING_GRADIENTS = 200
# On a singular arc, which is work for Newton, the residual stays above this for a hundred gradients or more.
_PROMISING = 2e-4
# A rival start is to explore its own basin, which a long step would leave. Its first is this share of its size.
_FIRST_MOVE = 0.15


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FirstOrder:
    """The `NlpSolver` that runs "lbfgs", "spg" or the user's optax optimiser. A control may be `unbounded`."""

    optimizer: optax.GradientTransformation | str
    unbounded: bool = False

    def run(self, nlp: Nlp, start: Iterate, effort: Effort) -> Iterate:
        return _descend(nlp, start, effort, self)

    def expect(self, nlp: Nlp, start: Iterate, effort: Effort) -> None:
        _descend.expect(nlp, start, effort, self)


class _Descent(NamedTuple):
    """Where the method stands. The `lowest` merit under the present penalty was met at `lowest_z`."""

    z: Array
    optimizer: optax.OptState
    penalty: Penalty
    infeasibility: Array
    rollout: Rollout
    gradient: Array
    costates: Array
    residual: Array
    least_residual: Array
    lowest: Array
    lowest_z: Array
    code: Array
    iterations: Array
    history: Array


def _optimizer(method: FirstOrder, stages: Transcription, reach: Array) -> optax.GradientTransformationExtraArgs:
    if not isinstance(method.optimizer, str):
        return optax.with_extra_args_support(method.optimizer)
    space = stages.z_lower, stages.z_upper, stages.weights * stages.grid.count
    if method.optimizer == "lbfgs":
        return bounded_lbfgs(*space, shared_rows(stages.rows).size)
    return spectral_projected_gradient(*space, reach=reach)


@kernel
def _descend(nlp: Nlp, start: Iterate, effort: Effort, method: FirstOrder) -> Iterate:
    """Minimise from `start`. An iteration is one gradient."""
    stages = nlp.transcription()
    merit, count = Merit(nlp, stages), nlp.grid.count
    box = stages.z_lower, stages.z_upper
    z, zero = stages.scale(start.decisions), jnp.zeros(())
    extent = jnp.where(stages.decides, jnp.abs(z - stages.scale(jnp.zeros_like(z))), 0).max()
    reach = jnp.where(effort.knows_an_optimum & (extent > 0), _FIRST_MOVE * extent, jnp.inf)
    optimizer, projects = _optimizer(method, stages, reach), isinstance(method.optimizer, str)
    is_duplicate = merit.duplicate_test(effort)
    polish_until = jnp.minimum(start.iterations + _POLISHING_GRADIENTS, effort.last - 1)

    def evaluate(z: Array, penalty: Penalty) -> tuple[Array, Array, Array, Rollout]:
        rollout = stages.roll(z)
        weights = merit.row_weights(merit.estimates(rollout, penalty))
        gradient, costates = stages.gradient(rollout, 1 / nlp.scales.cost, *weights)
        return merit.value(rollout, penalty), jnp.where(stages.decides, gradient, 0), costates, rollout

    def free_box(z: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the box, closed on each decision that the gradient presses against its bound.

        An optimiser that knows nothing of bounds then sees a problem whose gradient vanishes at the
        optimum, and steps that it really takes (Bertsekas 1982). Ours project for themselves.
        """
        active = ((z <= box[0]) & (gradient > 0)) | ((z >= box[1]) & (gradient < 0))
        return jnp.where(active, z, box[0]), jnp.where(active, z, box[1])

    def value_function(penalty: Penalty, lower: Array, upper: Array) -> Callable[[Array], Array]:
        """Return the merit as a function of the decisions, for optimisers with a line search of their own."""

        def with_gradient(z: Array) -> tuple[Array, Array]:
            inside = jnp.clip(z, lower, upper)
            value, gradient, *_ = evaluate(inside, penalty)
            return count * value, jnp.where((z == inside) & (lower < upper), count * gradient, 0)

        function = jax.custom_vjp(lambda z: with_gradient(z)[0])
        function.defvjp(with_gradient, lambda gradient, cotangent: (cotangent * gradient,))
        return function

    def move(state: _Descent) -> _Descent:
        value, gradient, costates, rollout = evaluate(state.z, state.penalty)
        residual = jnp.where(jnp.isfinite(value), merit.residual(state.z, gradient), jnp.nan)
        lower, upper = box if projects else free_box(state.z, gradient)
        # Times the count, a gradient has the same size on every grid, and so does a learning rate.
        slope = count * (gradient if projects else jnp.where(lower < upper, gradient, 0))
        extra: dict[str, PyTree] = dict(value=count * value, grad=slope)
        if method.optimizer == "lbfgs":
            extra["limits"] = SharedLimits.at(merit, rollout, state.penalty)
        elif not projects:
            extra["value_fn"] = value_function(state.penalty, lower, upper)
        updates, inner = optimizer.update(slope, state.optimizer, state.z, **extra)
        z = jnp.clip(optax.apply_updates(state.z, updates), lower, upper)
        undefined = ~jnp.isfinite(z if projects else residual).all()
        stalled = inner.fraction < _SHORTEST_FRACTION if projects else jnp.array(False)  # type: ignore[attr-defined]
        polish = jnp.where((state.iterations < polish_until) & ~stalled & (not stages.rows.all), effort.polish, 1)
        least_residual = jnp.fmin(state.least_residual, residual)
        is_promising = least_residual < _PROMISING
        last = effort.last if effort.trial is None else jnp.where(is_promising, effort.last, effort.trial)
        is_stationary = residual <= polish * nlp.stationarity * jnp.clip(state.infeasibility, 1, 1e3)
        is_known, is_above = is_duplicate(state.z), projects & (value > state.lowest + nlp.tolerance)
        if projects:
            # The line search is not monotone, and may have left a deeper basin. From a fresh start it cannot again.
            goes_back = (is_stationary | is_known) & is_above & (inner.value == count * value)  # type: ignore[attr-defined]
            z, inner = jax.lax.cond(goes_back, lambda: (state.lowest_z, optimizer.init(z)), lambda: (z, inner))
        code = first_of(
            (is_stationary & ~is_above, Code.CONVERGED),
            (is_known & ~is_above, DUPLICATE),
            (method.unbounded and jnp.max(jnp.abs(state.z)) > RUNAWAY, Code.UNBOUNDED),
            (undefined, Code.NOT_A_NUMBER),
            (stalled, Code.STALLED),
            (state.iterations + 1 >= last, Code.MAX_ITERATIONS),
        )
        history = merit.log_iteration(state.history, state.iterations, rollout, residual)
        return state._replace(
            z=z,
            optimizer=inner,
            rollout=rollout,
            gradient=gradient,
            costates=costates,
            residual=residual,
            least_residual=least_residual,
            lowest=jnp.fmin(value, state.lowest),
            lowest_z=jnp.where(value < state.lowest, state.z, state.lowest_z),
            code=code,
            iterations=state.iterations + 1,
            history=history,
        )

    def minimise(state: _Descent) -> _Descent:
        return jax.lax.while_loop(lambda s: s.code == RUNNING, move, state)

    def tighten(state: _Descent) -> _Descent:
        state = minimise(state)
        penalty, infeasibility = state.penalty, merit.infeasibility(state.rollout, state.penalty)
        done = (infeasibility <= 1) & (state.residual <= nlp.stationarity)
        hopeless = (penalty.inverse_weight <= LEAST_INVERSE_WEIGHT) | is_one_of(state.code, Code.STALLED)
        code = first_of((done, Code.CONVERGED), (hopeless & (infeasibility > 100), Code.INFEASIBLE))
        code = jnp.where((code == RUNNING) & ~is_one_of(state.code, Code.CONVERGED), state.code, code)
        slow = (infeasibility > state.infeasibility / 4) & (infeasibility > 1)
        multipliers = merit.estimates(state.rollout, penalty)
        tighter = Penalty(multipliers, penalty.inverse_weight / jnp.where(slow, 10, 1), penalty.barrier)
        penalty = jax.tree.map(lambda new, old: jnp.where(code == RUNNING, new, old), tighter, penalty)
        z = state.rollout.decisions
        inner = state.optimizer.restart() if isinstance(state.optimizer, QuasiNewtonState) else optimizer.init(z)
        state = state._replace(lowest=zero + jnp.inf)
        return state._replace(z=z, optimizer=inner, penalty=penalty, infeasibility=infeasibility, code=code)

    nodes = jnp.zeros_like(start.costates)
    state = _Descent(
        z=z,
        optimizer=optimizer.init(z),
        penalty=Penalty(merit.scaled_multipliers(start), zero + 0.1, zero),
        infeasibility=zero + (jnp.inf if stages.rows.all else 0),
        rollout=Rollout(z, nodes, zero, *start.multipliers, stages.new_past()),
        gradient=jnp.zeros_like(z),
        costates=nodes,
        residual=zero,
        least_residual=zero + jnp.inf,
        lowest=zero + jnp.inf,
        lowest_z=z,
        code=jnp.array(RUNNING),
        iterations=start.iterations,
        history=start.history,
    )
    state = jax.lax.while_loop(lambda s: s.code == RUNNING, tighten, state) if stages.rows.all else minimise(state)
    progress = state.residual, zero, state.code, state.iterations, state.history
    return merit.iterate(state.rollout, state.penalty, state.gradient, state.costates, *progress)
