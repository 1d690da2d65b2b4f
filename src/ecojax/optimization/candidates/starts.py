"""Where a search begins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.event_nodes import least_gap
from ecojax.optimization.candidates.replay import replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, choose, namespace, repeat
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import fill_decisions, latest
from ecojax.optimization.transcription.grid import Grid, with_rows
from ecojax.optimization.transcription.layout import Layout
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.runtime.precision import GOLDEN
from ecojax.structure.controls import GivenControls

Guess = tuple[GivenControls, Array | None] | Array | None
"""Controls for the first start, and its horizon if that is free and known; or a row of controls for each interval."""

_PLAIN_STARTS = 4


def natural_units(layout: Layout) -> Array:
    """Return the unit of each column: for an unbounded control, the least change that matters to the initial rates."""
    system, space = layout.system, layout.space
    y, horizon = system.initial(), space.horizons[1]

    def rates(u: Array) -> Array:
        if (pulses := system.pulses) is None:
            return system.rates(space.start, system.at_rest(y, u), u)
        jump = pulses.act(space.start, y, u, jnp.ones(pulses.count, dtype=bool)) - y
        return system.rates(space.start, system.at_rest(y, u), u) + jnp.nan_to_num(jump) / horizon

    resting = rates(space.idle)
    size = jnp.abs(y[-resting.size :]) + horizon * jnp.abs(resting)
    way = jnp.where(space.idle < space.upper, 1.0, -1.0)

    def matters(change: Array) -> Array:
        effect = horizon * jnp.abs(rates(space.idle + way * change) - resting)
        return jnp.any((size > 0) & (effect > size))

    ladder = 10.0 ** np.arange(-12, 12.1, 0.5)
    rungs, controls = np.divmod(np.arange(ladder.size * space.controls), max(space.controls, 1))
    found = jax.lax.map(lambda at: matters(at[0] * (jnp.arange(space.controls) == at[1])), (ladder[rungs], controls))
    units = jnp.min(jnp.where(found.reshape(ladder.size, -1), ladder[:, None], jnp.inf), axis=0)
    lower, upper, given = space.choices
    chosen = jnp.where(jnp.isinf(upper - lower) & (given != 0), jnp.abs(given), 1)
    units = jnp.where(jnp.isfinite(units) & jnp.isinf(space.upper - space.lower), units, 1.0)
    return space.columns(units, space.constants(chosen, 1.0, 1.0))


def _as_decisions(setup: Setup, grid: Grid, controls: Array, horizon: Array, chosen: Array | None = None) -> Array:
    xp, space = namespace(controls), setup.space
    constants = space.constants(space.given if chosen is None else chosen, horizon)
    if setup.has_periods:
        controls = controls[latest(grid.spans > 0)]
    decisions = xp.clip(space.columns(controls, constants), *space.box())
    return decisions if grid.plan is None else fill_decisions(space, grid, decisions)


def _constants_at(space: DecisionSpace, shares: Array) -> Array:
    """Return the constants at these shares of their ranges. One with no bound spans a tenth to ten times its size."""
    xp, (lower, upper, given) = namespace(shares), space.choices
    size, is_bounded = xp.where(given != 0, xp.abs(given), 1), xp.isfinite(upper - lower)
    within = xp.where(is_bounded, lower, 0) + xp.where(is_bounded, upper - lower, 0) * shares
    away = size * 10 ** (2 * shares - 1)
    unbounded = xp.where(xp.isfinite(lower), lower + away, xp.minimum(upper, given + size) - away)
    return xp.where(is_bounded, within, unbounded)


def _low_discrepancy_point(count: int, index: Array, dtype: np.dtype) -> Array:
    """Return point number `index` of an additive sequence that fills a cube evenly."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (count + 1))
    return ((0.5 + index * root ** -np.arange(1.0, count + 1)) % 1).astype(dtype)


def first_decisions(setup: Setup, grid: Grid, units: Array, index: Array) -> Array:
    """Return start number `index`: mid-range, idle, full effort, early effort, then waves, with scattered constants."""
    xp, space, middles = namespace(units), setup.space, grid.middles[:, None]
    idle, units = space.idle, units[: space.controls]
    low = xp.where(xp.isfinite(space.lower), space.lower, idle - units)
    high = xp.where(xp.isfinite(space.upper), space.upper, idle + units)
    full = xp.where(high - idle >= idle - low, high, low)
    early, late = (xp.stack([(low + high) / 2, idle, full, last])[index % _PLAIN_STARTS] for last in (full, idle))

    def waves() -> Array:
        seeds = (index * 7 + 1 + xp.arange(space.controls)) * GOLDEN
        return low + (high - low) * (0.5 + 0.5 * xp.sin(2 * np.pi * ((0.5 + 2 * (3 * seeds % 1)) * middles + seeds)))

    controls = branch(index >= _PLAIN_STARTS, waves, xp.where(middles < 0.5, early, late))
    shortest, longest = space.horizons
    horizon = shortest + (longest - shortest) * ((0.5 + index * GOLDEN) % 1)
    if not (count := space.choices.shape[1]):
        return _as_decisions(setup, grid, controls, horizon)
    chosen = _constants_at(space, _low_discrepancy_point(count, index - 1, units.dtype))
    return _as_decisions(setup, grid, controls, horizon, xp.where(index == 0, space.given, chosen))


@kernel
def _sample_controls(packed: Packed, given: GivenControls, times: Array) -> Array:
    problem = packed.unpack()
    return jax.vmap(lambda t: given.vector(problem, t))(times)


def guessed_decisions(setup: Setup, grid: Grid, guess: Guess) -> Array | None:
    if guess is None:
        return None
    if not isinstance(guess, tuple):
        return _as_decisions(setup, grid, with_rows(guess, grid.spans.size), setup.space.horizons.mean())
    given, horizon = guess
    horizon = setup.space.horizons.mean() if horizon is None or not setup.space.free_horizon else horizon
    middles = grid.middles if grid.plan is None else grid.middles + least_gap() * grid.instants.astype(grid.nodes.dtype)
    controls = _sample_controls(setup.request.packed, given, setup.space.start + horizon * middles)
    return _as_decisions(setup, grid, controls, horizon)


def make_milder(space: DecisionSpace, decisions: Array) -> Array:
    """Move decisions towards no control, the given constants and the shortest horizon."""
    xp, (lower, upper, given) = namespace(decisions), space.choices
    idle = space.columns(space.idle, space.constants(xp.clip(given, lower, upper), space.horizons[0]))
    return idle + (decisions - idle) / 3


class _Scan(NamedTuple):
    chosen: Array
    violation: Array
    cost: Array
    tried: Array


def scan_constants(setup: Setup, start: Candidate, index: Array) -> Candidate:
    """Give a start the best of some constants. Each start after the first has its own slice of their range.

    Where constants move pulses or jumps the cost is a row of teeth, each with an optimum of its own.
    """
    space, grid, decisions, xp = setup.space, start.nlp.grid, start.iterate.decisions, start.xp
    ramps, count, tries = start.ramps(space), space.choices.shape[1], settings.SCANNED_CONSTANTS
    nlp = start.nlp.replace(grid=grid._replace(pins=xp.nan * grid.nodes) if space.free_horizon else grid)

    def try_next(best: _Scan) -> _Scan:
        shares = _low_discrepancy_point(count, index * tries + best.tried, decisions.dtype)
        across = (index - 1 + (best.tried + shares[0]) / tries) / max(setup.options.starts - 1, 1)
        chosen = _constants_at(space, xp.where(np.arange(count) == 0, across, shares).astype(decisions.dtype))
        run = replay(nlp, ramps._replace(chosen=chosen))
        sizes = xp.maximum(run.limits, run.term_sizes)
        violation = xp.where(run.completed, (run.violations / xp.where(sizes > 0, sizes, 1)).max(initial=0.0), xp.inf)
        wins = (violation < best.violation) | ((violation == best.violation) & (run.cost < best.cost))
        return choose(wins, _Scan(chosen, violation, run.cost, best.tried), best)._replace(tried=best.tried + 1)

    worst, (opening, closing) = xp.full_like(start.step_error, xp.inf), space.split(decisions)
    untried = _Scan(space.chosen(decisions[0]), worst, worst, xp.asarray(0))
    best = repeat(lambda best: best.tried < tries, try_next, untried)
    return start.with_iterate(decisions=space.columns(opening, space.constants(best.chosen, ramps.horizon), closing))
