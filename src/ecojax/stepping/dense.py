"""A step of any solver, with the polynomial that joins its ends."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.stepping.solvers import RADAU_NODES, CheckedRadau, Radau, UnrolledRungeKutta, combine

_SAMPLES = np.array([1 / 3, 1 / 2, 2 / 3, 1])
# The distance of a quartic's leading term from the nearest cubic is this share of it.
_LAST_TERM = 1 / 128


class DenseStep(NamedTuple):
    """At the share s of the step the solution is y0 + s terms[0] + s^2 terms[1] + ...

    Attributes:
        roughness: an estimate of that polynomial's error, where the step's `error` says nothing of it.
    """

    y: Array
    error: Array | None
    terms: Array
    roughness: Array | None = None
    is_solved: Array | bool = True


def polynomial(terms: Array, share: Array) -> Array:
    """`terms` has the constant first, along its last axis but one."""
    value = terms[..., -1, :]
    for power in reversed(range(terms.shape[-2] - 1)):
        value = terms[..., power, :] + share[..., None] * value
    return value


def _through(shares: np.ndarray, rises: list[Array]) -> Array:
    inverse = np.linalg.inv(shares[:, None] ** np.arange(1, shares.size + 1))
    return jnp.stack([combine(weights, rises) for weights in inverse])


def dense_step(
    solver: diffrax.AbstractSolver, term: Any, t0: Array, t1: Array, y0: Array, args: object, first: Array | None = None
) -> DenseStep:
    """`first` is an explicit method's first slope, if that is known."""
    h = t1 - t0
    if isinstance(solver, UnrolledRungeKutta):
        slopes = solver.slopes(term, t0, h, y0, args, first)
        terms = jnp.stack([h * combine(weights, slopes) for weights in solver.dense_weights])
        return DenseStep(*solver.from_slopes(h, y0, slopes), terms)
    if isinstance(solver, Radau):
        gains = solver.gains(term, t0, h, y0, args)
        return DenseStep(y0 + gains[-1], None, _through(RADAU_NODES, list(gains)))
    is_solved: Array | bool = True
    error: Array | None
    if isinstance(solver, CheckedRadau):
        y1, error, reached = solver.substeps(term, t0, h, y0, args)
        inner = [reached[2], reached[0], reached[3]]
    else:
        y1, error, dense, _, result = solver.step(term, t0, t1, y0, args, solver.init(term, t0, t1, y0, args), False)
        between = solver.interpolation_cls(t0=t0, t1=t1, **dense)
        inner, is_solved = [between.evaluate(t0 + s * h) for s in _SAMPLES[:-1]], result == diffrax.RESULTS.successful
    terms = _through(_SAMPLES, [y - y0 for y in (*inner, y1)])
    return DenseStep(y1, error, terms, _LAST_TERM * jnp.abs(terms[-1]), is_solved)
