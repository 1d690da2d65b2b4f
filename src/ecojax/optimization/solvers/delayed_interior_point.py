"""The interior-point method for a problem with delays. Its steps are solved for outside compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.status import RUNNING
from ecojax.optimization.flow import known
from ecojax.optimization.solvers.elimination import QuadraticModel, inverse_hessian
from ecojax.optimization.solvers.interior_point import InteriorPoint, Point
from ecojax.optimization.solvers.riccati import Sweep, Terms, pull_back
from ecojax.optimization.transcription.delayed_shooting import TERMS, DelayedTranscription
from ecojax.optimization.transcription.grid import put, row_at
from ecojax.optimization.transcription.nlp import Effort, Iterate, Nlp
from ecojax.optimization.transcription.shooting import Rollout
from ecojax.runtime.kernels import kernel
from ecojax.structure.delays import spread, taken

_TO_BOUNDARY, _PRESSED = 0.9, 1e3


class _Expansion(NamedTuple):
    """The sweep has the gradient and the costates, but no step yet. `room` is how far each decision may move."""

    model: QuadraticModel
    sweep: Sweep
    room: Any = None


def _expanded(stages: DelayedTranscription, rollout: Rollout, terms: Terms, in_full: Array) -> _Expansion:
    delays, timeline, size = stages.system.delays, stages.timeline, rollout.nodes.shape[1]
    assert delays is not None
    gradient, costates, (by_cubics, by_states) = stages.pulled_back(
        rollout, terms.cost_weight, *terms.row_slopes, (stages.new_past().cubics, stages.new_past().states)
    )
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
        state, z, tables = (
            row_at(rollout.past.states, s),
            row_at(rollout.decisions, k),
            stages.tables(s, rollout.past.cubics),
        )

        def outputs(move: Array) -> Array:
            in_state, in_decision, in_tables = jnp.split(move, cuts)
            moved = tables + spread(in_tables, reads, tables.size).reshape(tables.shape)
            after, cubic = stages.stepped(k, s, state + spread(in_state, live, size), z + in_decision, moved)
            return jnp.concatenate([taken(after, live), cubic.ravel()])

        def slopes(move: Array) -> tuple[Array, Array]:
            values, pull = jax.vjp(outputs, move)
            return values, pull(jnp.concatenate([taken(row_at(by_states, s), live), row_at(by_cubics, s).ravel()]))[0]

        jacobian, hessian = jax.jacfwd(slopes)(jnp.zeros(width + reads.size))
        return k, put(jacobians, jacobian, s, 0), put(hessians, hessian, s, 0)

    def of_rows(rows: Callable[..., Array], side: int, part: slice) -> Array:
        def hessian(k: Array, hessians: Array) -> Array:
            def values(move: Array) -> Array:
                state = row_at(rollout.nodes, k + side) + spread(move[: live.size], live, size)
                return rows(k, state, row_at(rollout.decisions, k) + move[live.size :])

            duals, curvatures = (row_at(array, k)[part] for array in (terms.row_duals, terms.row_curvatures[0]))
            return put(hessians, pull_back(values, jnp.zeros(width), duals, lambda v: curvatures * v)[1], k, 0)

        if not terms.row_duals[0, part].size:
            return jnp.zeros((0, width, width))
        return jax.lax.fori_loop(0, in_full * stages.grid.count, hessian, jnp.zeros((len(gradient), width, width)))

    def ending(move: Array) -> Array:
        return jnp.append(*stages.ending(row_at(rollout.nodes, stages.grid.count) + spread(move, live, size)))

    room, inputs, closing = stages.room.steps, width + reads.size, stages.rows.closing_count
    empty = jnp.array(0), jnp.zeros((room, live.size + TERMS * found.width, inputs)), jnp.zeros((room, inputs, inputs))
    final = jnp.append(terms.cost_weight, terms.row_slopes[1]), lambda v: jnp.pad(terms.row_curvatures[1], (1, 0)) * v
    places = reads // found.width
    parts: list[Any] = [
        *jax.lax.fori_loop(0, in_full * timeline.firsts[stages.grid.count], of_step, empty)[1:],
        taken(timeline.sources.reshape(room, -1), places),
        taken(jax.vmap(stages.read_shares)(jnp.arange(room)).reshape(room, -1), places),
        jnp.asarray(reads % found.width),
        jnp.asarray(found.state_places),
        timeline.firsts,
        of_rows(stages.closing, 1, slice(closing)),
        of_rows(stages.opening, 0, slice(closing, None)),
        pull_back(ending, jnp.zeros(live.size), *final)[1],
        gradient + terms.slopes,
        terms.curvatures,
        (terms.curvatures > _PRESSED * stages.weights) & (not stages.rows.all),
    ]
    sweep = Sweep(jnp.zeros((*gradient.shape, 2)), gradient, costates, jnp.zeros(()), timeline.fits)
    return _Expansion(QuadraticModel(*parts), sweep)


def _forgetful(point: Point) -> Point:
    return point._replace(rollout=point.rollout._replace(past=None))


@kernel
def _begin(nlp: Nlp, start: Iterate, effort: Effort) -> Point:
    return _forgetful(InteriorPoint(nlp, start, effort).start())


@kernel
def _expand(nlp: Nlp, start: Iterate, effort: Effort, point: Point, move: Array, in_full: Array) -> _Expansion:
    """Unless it is wanted `in_full`, the model has only slopes: those that the rows' curving along a move adds."""
    method = InteriorPoint(nlp, start, effort)
    stages: Any = method.stages_for_a_step(point)
    old, terms = point.rollout._replace(past=stages.new_past()), method.terms(point)

    def roll(k: Array, carry: tuple[Rollout, Any]) -> tuple[Rollout, Any]:
        """To the end of the move, to its middle, and not at all."""
        new = stages.roll(old.decisions + (1 - k / 2) * move)
        return new, jax.tree.map(
            lambda sum, rows: sum + jnp.where(k == 1, -4, 2) * rows, carry[1], (new.path, new.final)
        )

    rollout, curving = jax.lax.fori_loop(2 * in_full, 3, roll, (old, (0 * old.path, 0 * old.final)))
    pairs = zip(terms.row_slopes, terms.row_curvatures, curving, strict=True)
    terms = terms._replace(
        cost_weight=in_full * terms.cost_weight,
        row_slopes=tuple(jnp.where(in_full, slopes, curvatures * rises) for slopes, curvatures, rises in pairs),  # type: ignore[arg-type]
        slopes=in_full * terms.slopes,
    )
    room = jnp.stack([stages.z_lower, stages.z_upper])[:, None] - old.decisions
    return _expanded(stages, rollout, terms, in_full)._replace(room=room)


@kernel
def _advance(nlp: Nlp, start: Iterate, effort: Effort, point: Point, sweep: Sweep) -> tuple[Point, Iterate]:
    method = InteriorPoint(nlp, start, effort)
    point = method.iterate(point._replace(rollout=point.rollout._replace(past=method.stages.new_past())), sweep)
    return _forgetful(point), method.result(point)


def _direction(nlp: Nlp, start: Iterate, effort: Effort, point: Point) -> Sweep:
    """The Newton step, and the bend that keeps it to constraints which curve (a second-order correction)."""
    here = _expand(nlp, start, effort, point, 0 * point.rollout.decisions, known(True))
    slopes, sweep = here.model.slopes, here.sweep
    if not sweep.positive or (inverse := inverse_hessian(here.model, int(nlp.grid.count), TERMS)) is None:
        return sweep._replace(positive=known(False))
    step = -inverse(slopes)
    bend, gain = np.zeros_like(step), -np.sum(step * slopes)
    if point.row_duals.size and gain > 0:
        share = min(1.0, _TO_BOUNDARY / max(np.max(step / here.room), _TO_BOUNDARY))
        ahead = _expand(nlp, start, effort, point, share * step, known(False)).model.slopes
        bend = np.nan_to_num(-inverse(ahead) / share**2, posinf=0, neginf=0)
    return sweep._replace(gains=known(np.stack([step, bend], axis=-1)), gain=known(gain), positive=known(gain >= 0))


def delayed_newton(nlp: Nlp, start: Iterate, effort: Effort) -> Iterate:
    """`newton`, for known numbers."""
    point = _begin(nlp, start, effort)
    _advance.expect(nlp, start, effort, point, point.sweep)
    while True:
        point, found = _advance(nlp, start, effort, point, _direction(nlp, start, effort, point))
        if point.code != RUNNING:
            return found
