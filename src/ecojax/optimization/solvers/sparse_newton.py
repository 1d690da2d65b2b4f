"""The interior-point method for steps that read earlier steps. SciPy finds each direction, outside compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ecojax.core.status import RUNNING
from ecojax.optimization.flow import known
from ecojax.optimization.solvers.interior_point import Direction, InteriorPoint, Point
from ecojax.optimization.transcription.nlp import Effort, Iterate, Nlp, RowValues
from ecojax.optimization.transcription.quadratic import Expansion, expand
from ecojax.optimization.transcription.shooting import Rollout
from ecojax.runtime.kernels import kernel

# The second-order correction is taken from a trial step that goes at most this share of the way to a bound.
_TRIAL_TO_BOUNDARY = 0.9


def _with_past(point: Point, past: PyTree) -> Point:
    """Set the rollout's past, which is too large to pass from one kernel to the next."""
    return point._replace(rollout=point.rollout._replace(past=past))


@kernel
def _begin(nlp: Nlp, start: Iterate, effort: Effort) -> Point:
    direction = Direction.zero(start)._replace(correction=jnp.zeros_like(start.decisions))
    return _with_past(InteriorPoint(nlp, start, effort).start(direction), None)


@kernel
def _expand(nlp: Nlp, start: Iterate, effort: Effort, at: Point, move: Array, full: Array) -> tuple[Expansion, Array]:
    """Return the model at a point, and the moves that would take each decision to its bounds.

    Unless it is `full`, the model has only slopes: those that the rows' curving along the `move` adds.
    """
    method = InteriorPoint(nlp, start, effort)
    stages = method.stages_for_a_step(at)
    old, terms = at.rollout._replace(past=stages.new_past()), method.terms(at)

    def roll(k: Array, carry: tuple[Rollout, RowValues]) -> tuple[Rollout, RowValues]:
        """Roll to the end of the move, to its middle or not at all, for a second difference of the rows."""
        new, weight = stages.roll(old.decisions + (1 - k / 2) * move), jnp.where(k == 1, -4, 2)
        return new, (carry[1][0] + weight * new.path, carry[1][1] + weight * new.final)

    rollout, curving = jax.lax.fori_loop(2 * full, 3, roll, (old, (0 * old.path, 0 * old.final)))
    path, final = (jnp.where(full, terms.row_slopes[k], terms.row_curvatures[k] * curving[k]) for k in (0, 1))
    terms = terms._replace(cost_weight=full * terms.cost_weight, row_slopes=(path, final), slopes=full * terms.slopes)
    return expand(stages, rollout, terms, full), jnp.stack([stages.z_lower, stages.z_upper])[:, None] - old.decisions


@kernel
def _advance(nlp: Nlp, start: Iterate, effort: Effort, point: Point, direction: Direction) -> tuple[Point, Iterate]:
    method = InteriorPoint(nlp, start, effort)
    point = method.iterate(_with_past(point, method.stages.new_past()), direction)
    return _with_past(point, None), method.result(point)


def _direction(nlp: Nlp, start: Iterate, effort: Effort, point: Point) -> Direction:
    """Return the Newton step, with the second-order correction that keeps it to constraints which curve."""
    # It takes a while to import SciPy's sparse matrices.
    from ecojax.optimization.solvers.elimination import inverse_hessian

    zeros = 0 * point.rollout.decisions
    (model, gradient, costates, fits), to_bounds = _expand(nlp, start, effort, point, zeros, known(True))
    none = known(np.zeros_like(gradient))
    failed = Direction(none, gradient, costates, none.sum(), known(False), correction=none)
    if not fits or (inverse := inverse_hessian(model, int(nlp.grid.count))) is None:
        return failed
    step = -inverse(model.slopes)
    correction, decrease = np.zeros_like(step), -np.sum(step * model.slopes)
    if point.row_duals.size and decrease > 0:
        share = min(1.0, _TRIAL_TO_BOUNDARY / max(np.max(step / to_bounds), _TRIAL_TO_BOUNDARY))
        ahead = _expand(nlp, start, effort, point, share * step, known(False))[0].model.slopes
        correction = np.nan_to_num(-inverse(ahead) / share**2, posinf=0, neginf=0)
    return Direction(known(step), gradient, costates, known(decrease), known(decrease >= 0), None, known(correction))


class SparseNewton:
    """The `NlpSolver` whose Newton steps come from a sparse factorisation. It cannot be traced."""

    def run(self, nlp: Nlp, start: Iterate, effort: Effort) -> Iterate:
        point = _begin(nlp, start, effort)
        _advance.expect(nlp, start, effort, point, point.direction)
        while True:
            point, found = _advance(nlp, start, effort, point, _direction(nlp, start, effort, point))
            if point.code != RUNNING:
                return found

    def expect(self, nlp: Nlp, start: Iterate, effort: Effort) -> None:
        """Do nothing, since its larger kernels take what the first one returns."""
