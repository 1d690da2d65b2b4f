"""Where a search begins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.problem import horizon_range, idle_controls
from ecojax.optimization.grid import Grid
from ecojax.optimization.transcription import Layout
from ecojax.simulation.controls import GivenControls

Guess = GivenControls | Array | np.ndarray | None
"""The user's controls, or the decisions of an earlier search on the same grid."""

_GOLDEN = (5**0.5 - 1) / 2


def natural_reach(layout: Layout) -> Array:
    """For each column, the least change that matters to the initial rates: the unit of an unbounded control."""
    dynamics, problem = layout.dynamics, layout.problem
    y, idle, horizon = dynamics.initial(), idle_controls(problem), horizon_range(problem)[1]
    resting = dynamics.rates(problem.start, y, idle)
    size = jnp.abs(y[-resting.size :]) + horizon * jnp.abs(resting)
    way = jnp.where(idle < layout.upper[: layout.controls], 1.0, -1.0)

    def matters(change: Array) -> Array:
        effect = horizon * jnp.abs(dynamics.rates(problem.start, y, idle + way * change) - resting)
        return jnp.any((size > 0) & (effect > size))

    ladder = 10.0 ** np.arange(-12, 12.1, 0.5)
    found = jax.lax.map(matters, jnp.reshape(ladder[:, None, None] * np.eye(layout.controls), (-1, layout.controls)))
    reach = jnp.min(jnp.where(found.reshape(ladder.size, -1), ladder[:, None], jnp.inf), axis=0)
    return layout.columns(jnp.where(jnp.isfinite(reach), reach, 1.0), 1.0)


def first_decisions(layout: Layout, grid: Grid, reach: Array, index: Array, guess: Guess) -> Array:
    """Start number `index`: mid-range (or the guess), idle, full effort, early effort, then waves."""
    idle = layout.columns(idle_controls(layout.problem), layout.lower[-1])
    low = jnp.where(jnp.isfinite(layout.lower), layout.lower, idle - reach)
    high = jnp.where(jnp.isfinite(layout.upper), layout.upper, idle + reach)
    full = jnp.where(high - idle >= idle - low, high, low)
    middles = (grid.nodes[:-1] + grid.nodes[1:])[:, None] / 2
    seeds = (index * 7 + 1 + jnp.arange(layout.width) % max(layout.controls, 1)) * _GOLDEN
    waves = 0.5 + 0.5 * jnp.sin(2 * jnp.pi * ((0.5 + 2 * (3 * seeds % 1)) * middles + seeds))
    decisions = low + (high - low) * waves
    for number, shape in enumerate([(low + high) / 2, idle, full, jnp.where(middles < 0.5, full, idle)]):
        decisions = jnp.where(index == number, shape, decisions)
    horizon = layout.horizon(low + (high - low) * ((0.5 + index * _GOLDEN) % 1))
    controls = decisions[:, : layout.width - layout.free]
    if isinstance(guess, GivenControls):
        times = layout.problem.start + horizon * middles[:, 0]
        given = jnp.tile(jax.vmap(lambda t: guess.vector(layout.problem, t))(times), (1, 1 + layout.ramps))
        controls = jnp.where(index == 0, given, controls)
    decisions = jnp.column_stack([controls] + [jnp.full(controls.shape[0], horizon)] * layout.free)
    if isinstance(guess, Array | np.ndarray):
        # An array has the controls, once or for both ends of a ramp, and last the horizon.
        controls = jnp.tile(guess[:, : layout.controls], (1, 1 + layout.ramps))
        whole = guess if guess.shape[1] == layout.width else jnp.hstack([controls, guess[:, -1:]])[:, : layout.width]
        decisions = jnp.where(index == 0, whole, decisions)
    if layout.problem.periods is not None:
        latest = jax.lax.cummax(jnp.where(grid.spans > 0, jnp.arange(grid.spans.size), 0))
        decisions = decisions[latest]
    return jnp.clip(decisions, layout.lower, layout.upper)


def milder(layout: Layout, decisions: Array) -> Array:
    """Nearer to no control and to the shortest horizon."""
    idle = layout.columns(idle_controls(layout.problem), layout.lower[-1])
    return idle + (decisions - idle) / 3
