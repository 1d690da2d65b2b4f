"""Where a search begins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.optimization.decisions import DecisionSpace
from ecojax.optimization.flow import branch, namespace
from ecojax.optimization.grid import Grid, with_rows
from ecojax.optimization.setup import Setup
from ecojax.optimization.transcription import Layout
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.kernels import kernel
from ecojax.simulation.packing import Packed

Guess = tuple[GivenControls, Array | None] | Array | None
"""Controls for the first start, and its horizon if that is free and known; or a row of controls for each interval."""

_GOLDEN = (5**0.5 - 1) / 2
_PLAIN_STARTS = 4


def natural_units(layout: Layout) -> Array:
    """For each column, the least change that matters to the initial rates: the unit of an unbounded control."""
    dynamics, space = layout.dynamics, layout.space
    y, horizon = dynamics.initial(), space.horizons[1]
    resting = dynamics.rates(space.start, y, space.idle)
    size = jnp.abs(y[-resting.size :]) + horizon * jnp.abs(resting)
    way = jnp.where(space.idle < space.upper, 1.0, -1.0)

    def matters(change: Array) -> Array:
        effect = horizon * jnp.abs(dynamics.rates(space.start, y, space.idle + way * change) - resting)
        return jnp.any((size > 0) & (effect > size))

    ladder = 10.0 ** np.arange(-12, 12.1, 0.5)
    rungs, controls = np.divmod(np.arange(ladder.size * space.controls), max(space.controls, 1))
    found = jax.lax.map(
        lambda pair: matters(pair[0] * (jnp.arange(space.controls) == pair[1])), (ladder[rungs], controls)
    )
    units = jnp.min(jnp.where(found.reshape(ladder.size, -1), ladder[:, None], jnp.inf), axis=0)
    return space.columns(jnp.where(jnp.isfinite(units) & jnp.isinf(space.upper - space.lower), units, 1.0), 1.0)


def _as_decisions(setup: Setup, grid: Grid, controls: Array, horizon: Array) -> Array:
    xp, space = namespace(controls), setup.space
    if setup.structure.has_periods:
        controls = controls[xp.maximum.accumulate(xp.where(grid.spans > 0, xp.arange(grid.spans.size), 0))]
    return xp.clip(space.columns(controls, horizon), *space.box())


def first_decisions(setup: Setup, grid: Grid, units: Array, index: Array) -> Array:
    """Start number `index`: mid-range, idle, full effort, early effort, then waves."""
    xp, space, middles = namespace(units), setup.space, grid.middles[:, None]
    idle, units = space.idle, units[: space.controls]
    low = xp.where(xp.isfinite(space.lower), space.lower, idle - units)
    high = xp.where(xp.isfinite(space.upper), space.upper, idle + units)
    full = xp.where(high - idle >= idle - low, high, low)
    early, late = (xp.stack([(low + high) / 2, idle, full, last])[index % _PLAIN_STARTS] for last in (full, idle))

    def waves() -> Array:
        seeds = (index * 7 + 1 + xp.arange(space.controls)) * _GOLDEN
        return low + (high - low) * (0.5 + 0.5 * xp.sin(2 * np.pi * ((0.5 + 2 * (3 * seeds % 1)) * middles + seeds)))

    controls = branch(index >= _PLAIN_STARTS, waves, xp.where(middles < 0.5, early, late))
    shortest, longest = space.horizons
    return _as_decisions(setup, grid, controls, shortest + (longest - shortest) * ((0.5 + index * _GOLDEN) % 1))


@kernel
def _sampled(packed: Packed, given: GivenControls, times: Array) -> Array:
    problem = packed.unpack()
    return jax.vmap(lambda t: given.vector(problem, t))(times)


def guessed_decisions(setup: Setup, grid: Grid, guess: Guess) -> Array | None:
    if guess is None:
        return None
    if not isinstance(guess, tuple):
        return _as_decisions(setup, grid, with_rows(guess, grid.spans.size), setup.space.horizons.mean())
    given, horizon = guess
    horizon = setup.space.horizons.mean() if horizon is None or not setup.space.free else horizon
    return _as_decisions(
        setup, grid, _sampled(setup.request.packed, given, setup.space.start + horizon * grid.middles), horizon
    )


def milder(space: DecisionSpace, decisions: Array) -> Array:
    """Nearer to no control and to the shortest horizon."""
    idle = space.columns(space.idle, space.horizons[0])
    return idle + (decisions - idle) / 3
