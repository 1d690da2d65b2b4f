"""Projected gradient for many members and starts at once, one in each vector lane.

A gradient costs far less here than alone. This only proposes schedules: the search still judges each.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ecojax.core.named import Named
from ecojax.core.readings import bound_vectors
from ecojax.ensembles.batches import batch_size, bytes_of_a_member, in_batches, limits
from ecojax.ensembles.job import Job
from ecojax.optimization.solvers.augmented_lagrangian import optimality_residual
from ecojax.optimization.solvers.spg import SpectralState, spectral_projected_gradient
from ecojax.runtime.kernels import kernel
from ecojax.stepping.solvers import RK4
from ecojax.systems.ode import OdeSystem

# A block waits for its slowest lane. So after each of these numbers of gradients, the unfinished form new blocks.
_ROUNDS = (12, 8, 12, 24, 48, 200)
# A start is compared at this residual, which leaves about its square in the cost.
_TO_COMPARE, _TO_FINISH = 3e-3, 5e-7


class Stepping(NamedTuple):
    """How finely to integrate: `steps` has an entry for each step of an interval."""

    steps: np.ndarray
    least_cost_size: np.float64


def _costs(job: Job, values: Array, z: Array, steps: int) -> Array:
    """Signed, of controls that are constant on even intervals and scaled to their bounds. Members come first."""
    columns, width = list(values.T), 1 / (z.shape[1] * steps)
    lower, upper = jax.vmap(lambda row: bound_vectors(job.member(row)), out_axes=1)(values)

    def rates(s: Array, y: Array, u: Array) -> Array:
        # The reverse of indexing would pad each row with zeros, and take twice as long.
        return jnp.stack(jax.vmap(job.rates, (0, None, 0, 0))(columns, s, jnp.unstack(y), jnp.unstack(u)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(y: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        begin, scaled = given
        return RK4.step(term, begin, begin + width, y, lower + (upper - lower) * scaled, None, False)[0], None

    def cost(row: Array, y: Array) -> Array:
        problem = job.member(row)
        return (-1 if problem.sense == "maximize" else 1) * OdeSystem(problem).cost(job.times(problem)[-1], y)

    term = diffrax.ODETerm(jax.jit(rates, inline=True))
    y = jax.vmap(lambda row: OdeSystem(job.member(row)).initial(), out_axes=1)(values)
    by_step = jnp.repeat(jnp.moveaxis(z, 0, -1), steps, axis=0)
    return jax.vmap(cost, (0, 1))(values, jax.lax.scan(step, y, (width * jnp.arange(len(by_step)), by_step))[0])


class _Lanes(NamedTuple):
    z: Array
    optimizer: SpectralState
    cost_size: Array
    finished: Array
    gradients: Array


@functools.partial(kernel, batched=True, wide=True)
def _descend(job: Job, values: Array, z: Array, stepping: Stepping, enough: Array, most: Array) -> Named:
    count = z.shape[1]
    optimizer = spectral_projected_gradient(0.0, 1.0)

    def move(lane: _Lanes, cost: Array, gradient: Array) -> _Lanes:
        size = jnp.where(lane.gradients == 0, jnp.maximum(jnp.abs(cost), stepping.least_cost_size), lane.cost_size)
        updates, inner = optimizer.update(count * gradient / size, lane.optimizer, lane.z, value=count * cost / size)
        converged = optimality_residual(lane.z, gradient / size, 1 / count, 0.0, 1.0) <= enough
        # A trial point that the line search rejects may be stationary too.
        converged &= count * cost / size <= jnp.where(lane.gradients == 0, jnp.inf, inner.value + enough)
        finished = converged | ~jnp.isfinite(updates).all()
        # One that has finished stays where it is, so that no result depends on the other lanes.
        z = jnp.where(finished, lane.z, jnp.clip(optax.apply_updates(lane.z, updates), 0, 1))
        return _Lanes(z, inner, size, finished, lane.gradients + 1)

    def iterate(carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        costs, pull = jax.vjp(lambda z: _costs(job, values, z, stepping.steps.size), carry[0].z)
        return jax.vmap(move)(carry[0], costs, pull(jnp.ones_like(costs))[0]), costs

    zero = jnp.zeros(len(z))
    lanes = _Lanes(z, jax.vmap(optimizer.init)(z), zero, zero > 0, zero)
    lanes, costs = jax.lax.while_loop(
        lambda carry: ~carry[0].finished.all() & (carry[0].gradients[0] < most), iterate, (lanes, zero)
    )
    accepted, done = lanes.optimizer, lanes.finished
    z = jnp.where(done[:, None, None], lanes.z, accepted.point)
    return Named(dict(z=z, cost=jnp.where(done, costs, accepted.value * lanes.cost_size / count), finished=done))


def _minimised(
    job: Job, values: np.ndarray, z: np.ndarray, stepping: Stepping, enough: float
) -> tuple[np.ndarray, np.ndarray]:
    z, costs, going = z.copy(), np.zeros(len(z)), np.arange(len(z))
    bytes_each = bytes_of_a_member(job, z.shape[1] * stepping.steps.size, optimize=True)

    def block(most: int, rows: np.ndarray) -> Named:
        return _descend(job, values[rows], z[rows], stepping, enough, most)

    for most in _ROUNDS:
        found = in_batches(functools.partial(block, most), going, batch_size(going.size, bytes_each, limits().descent))
        z[going], costs[going], going = found["z"], found["cost"], going[~found["finished"]]
        if not going.size:
            break
    return z, np.where(np.isfinite(costs), costs, np.inf)


def best_of_starts(job: Job, values: np.ndarray, starts: np.ndarray, stepping: Stepping) -> np.ndarray:
    """For each member, where the best of these scaled schedules leads."""
    z = np.tile(starts, (len(values), 1, 1))
    z, costs = _minimised(job, np.repeat(values, len(starts), axis=0), z, stepping, _TO_COMPARE)
    return z[len(starts) * np.arange(len(values)) + costs.reshape(len(values), -1).argmin(axis=1)]


def on_a_finer_grid(job: Job, values: np.ndarray, z: np.ndarray, intervals: int, stepping: Stepping) -> np.ndarray:
    place = np.clip((np.arange(intervals) + 0.5) * z.shape[1] / intervals - 0.5, 0, z.shape[1] - 1)
    left = np.minimum(place.astype(int), z.shape[1] - 2)
    guess = z[:, left] + (place - left)[:, None] * (z[:, left + 1] - z[:, left])
    return _minimised(job, values, guess, stepping, _TO_FINISH)[0]
