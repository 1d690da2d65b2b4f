"""Quadratic models for a Newton step: of one function, and of a whole chain of steps that read earlier steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from ecojax.optimization.transcription.delayed_shooting import TERMS, DelayedTranscription
from ecojax.optimization.transcription.nlp import RowValues
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.runtime.loops import put, row_at
from ecojax.structure.delays import spread, taken

VectorMap = Callable[[Array], Array]
Quadratic = tuple[Float[Array, " inputs"], Float[Array, "inputs inputs"]]
"""A gradient and a Hessian."""

# Beside a bound a decision's own curvature is so many times its weight that its coupling to the others is negligible.
_DOMINANT_CURVATURE = 1e3


def pull_back(function: VectorMap, point: Array, slope: Array, bend: VectorMap) -> Quadratic:
    """Turn a quadratic model of `function`'s output into one of its input. `bend` applies the model's Hessian."""

    def gradient(point: Array) -> Array:
        value, pull = jax.vjp(function, point)
        return pull(slope + bend(value - jax.lax.stop_gradient(value)))[0]

    return jax.vmap(lambda way: jax.jvp(gradient, (point,), (way,)), out_axes=(None, 0))(jnp.eye(point.size))


class Terms(NamedTuple):
    """What a Newton step minimises: the cost, plus separable terms in the rows (path, final) and in the decisions.

    The path rows bend by their `row_duals`, which vary less than their slopes do far from the central path.
    """

    cost_weight: Scalar
    row_slopes: RowValues
    row_duals: Float[Array, "intervals path_rows"]
    row_curvatures: RowValues
    slopes: Float[Array, "intervals columns"]
    curvatures: Float[Array, "intervals columns"]


class QuadraticModel(NamedTuple):
    """A chain of steps to second order, in padded arrays. A step's inputs are the state, its interval's decision,
    and what each stage reads. Its outputs are the next state and its cubics.

    Attributes:
        jacobians: with `hessians`, of each step in its inputs.
        sources: with `shares`, for each step and each value that it reads: from which step, and how far into that.
        columns: for each of those values, which of a step's cubics gives it.
        places: of the states that have cubics, which come before the controls'.
        firsts: for each node, the step that begins there.
        closings: with `openings`, the Hessians of each interval's rows, in the state at that end and the decision.
        slopes: the whole derivative in each decision, whose own second derivative is in `curvatures`.
        pressed: whether that is so large, as beside a bound, that nothing else matters to the decision.
    """

    jacobians: np.ndarray
    hessians: np.ndarray
    sources: np.ndarray
    shares: np.ndarray
    columns: np.ndarray
    places: np.ndarray
    firsts: np.ndarray
    closings: np.ndarray
    openings: np.ndarray
    ending: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    pressed: np.ndarray


class Expansion(NamedTuple):
    """A quadratic model, the first derivatives that came with it, and whether all the steps fitted their arrays."""

    model: QuadraticModel
    gradient: Float[Array, "intervals columns"]
    costates: Float[Array, "nodes values"]
    fits: Bool[Array, ""]


def expand(stages: Transcription, rollout: Rollout, terms: Terms, in_full: Array) -> Expansion:
    """Return the quadratic model of `terms` about a rollout. Unless it is wanted `in_full`, it has only slopes."""
    assert isinstance(stages, DelayedTranscription)
    delays, timeline, size = stages.delays, stages.timeline, rollout.nodes.shape[1]
    weights, none = (terms.cost_weight, *terms.row_slopes), stages.new_past()
    gradient, costates, (by_cubics, by_states) = stages.adjoint_sweep(rollout, *weights, (none.cubics, none.states))
    found, tail = delays.found, size - stages.held - delays.size
    # The tangent of a row reads the rates.
    is_read = found.pairs if stages.rows["tangents"] or stages.rows["lagged"] else found.at_instants
    is_read = np.stack([is_read, found.at_instants & bool(stages.rows["lagged"])])
    live = np.concatenate([np.arange(tail), tail + np.flatnonzero(is_read), np.arange(size - stages.held, size)])
    reads = np.flatnonzero(np.tile(found.pairs.ravel(), stages.shares.size))
    cuts, width = [live.size, live.size + rollout.decisions.shape[1]], live.size + rollout.decisions.shape[1]

    def of_step(s: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, jacobians, hessians = carry
        k += s >= row_at(timeline.firsts, k + 1)
        state, z = row_at(rollout.past.states, s), row_at(rollout.decisions, k)
        tables = stages.tables(s, rollout.past.cubics)

        def outputs(move: Array) -> Array:
            in_state, in_decision, in_tables = jnp.split(move, cuts)
            moved = tables + spread(in_tables, reads, tables.size).reshape(tables.shape)
            after, cubic = stages.step_with_past(k, s, state + spread(in_state, live, size), z + in_decision, moved)
            return jnp.concatenate([taken(after, live), cubic.ravel()])

        def slopes(move: Array) -> tuple[Array, Array]:
            values, pull = jax.vjp(outputs, move)
            return values, pull(jnp.concatenate([taken(row_at(by_states, s), live), row_at(by_cubics, s).ravel()]))[0]

        jacobian, hessian = jax.jacfwd(slopes)(jnp.zeros(width + reads.size))
        return k, put(jacobians, jacobian, s), put(hessians, hessian, s)

    def of_rows(rows: Callable[..., Array], side: int, part: slice) -> Array:
        def hessian(k: Array, hessians: Array) -> Array:
            def values(move: Array) -> Array:
                state = row_at(rollout.nodes, k + side) + spread(move[: live.size], live, size)
                return rows(k, state, row_at(rollout.decisions, k) + move[live.size :])

            duals, curvatures = (row_at(array, k)[part] for array in (terms.row_duals, terms.row_curvatures[0]))
            return put(hessians, pull_back(values, jnp.zeros(width), duals, lambda v: curvatures * v)[1], k)

        if not terms.row_duals[0, part].size:
            return jnp.zeros((0, width, width))
        return jax.lax.fori_loop(0, in_full * stages.grid.count, hessian, jnp.zeros((len(gradient), width, width)))

    def ending(move: Array) -> Array:
        return jnp.append(*stages.ending(row_at(rollout.nodes, stages.grid.count) + spread(move, live, size)))

    capacity, inputs, closing = stages.step_capacity.steps, width + reads.size, stages.rows.closing_count
    jacobians = jnp.zeros((capacity, live.size + TERMS * found.width, inputs))
    empty = jnp.array(0), jacobians, jnp.zeros((capacity, inputs, inputs))
    final = jnp.append(terms.cost_weight, terms.row_slopes[1]), lambda v: jnp.pad(terms.row_curvatures[1], (1, 0)) * v
    places = reads // found.width
    parts: list[PyTree] = [
        *jax.lax.fori_loop(0, in_full * timeline.firsts[stages.grid.count], of_step, empty)[1:],
        taken(timeline.sources.reshape(capacity, -1), places),
        taken(jax.vmap(stages.read_shares)(jnp.arange(capacity)).reshape(capacity, -1), places),
        jnp.asarray(reads % found.width),
        jnp.asarray(found.state_places),
        timeline.firsts,
        of_rows(stages.closing, 1, slice(closing)),
        of_rows(stages.opening, 0, slice(closing, None)),
        pull_back(ending, jnp.zeros(live.size), *final)[1],
        gradient + terms.slopes,
        terms.curvatures,
        (terms.curvatures > _DOMINANT_CURVATURE * stages.weights) & (not stages.rows.all),
    ]
    return Expansion(QuadraticModel(*parts), gradient, costates, timeline.fits)
