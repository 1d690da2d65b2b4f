"""Where a search begins: the user's guess, or the best of many simple schedules."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.event_nodes import least_gap
from ecojax.optimization.candidates.replay import replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import choose, known, namespace, repeat
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.event_grid import fill_decisions, latest
from ecojax.optimization.transcription.grid import Grid, with_rows
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.runtime.precision import GOLDEN
from ecojax.structure.controls import GivenControls


class Guessed(NamedTuple):
    """Controls for the first start, and its horizon if that is free and known."""

    controls: GivenControls
    horizon: Scalar | None = None


Guess = Guessed | Float[Array, "intervals controls"] | None

PLAIN_STARTS = 4
"""The simple schedules begin with these: mid-range, idle, full effort, and full effort for the first half."""


class Schedules(NamedTuple):
    """Simple schedules, in each of which the controls are constant between a few times.

    Attributes:
        breaks: those times, as fractions of the horizon.
    """

    breaks: Float[Array, "*schedules pieces-1"]
    levels: Float[Array, "*schedules pieces controls"]
    horizon: Float[Array, "*schedules"]
    chosen: Float[Array, "*schedules chosen"]

    def at(self, times: Float[Array, " times"]) -> Float[Array, "*schedules times controls"]:
        xp, pieces = namespace(self.levels), (times[:, None] >= self.breaks[..., None, :]).sum(axis=-1)
        return xp.take_along_axis(self.levels, pieces[..., None], axis=-2)

    def one(self, index: Int[Array, ""]) -> "Schedules":
        return Schedules(*(part[index] for part in self))

    def decisions(self, space: DecisionSpace, grid: Grid) -> Float[Array, "intervals columns"]:
        """Return a single schedule as decisions on a grid."""
        return _as_decisions(space, grid, self.at(grid.middles), self.horizon, self.chosen)


class _Draws(NamedTuple):
    """What makes the simple schedules of any problem with so many controls. Each number lies from 0 to 1.

    Attributes:
        reaches: how far from idle each control may go, on a logarithmic scale. If `is_full`, it may reach its bounds.
        shares: where each level lies within that reach.
    """

    breaks: Float[np.ndarray, "schedules pieces-1"]
    reaches: Float[np.ndarray, "schedules controls"]
    is_full: Bool[np.ndarray, " schedules"]
    shares: Float[np.ndarray, "schedules pieces controls"]


@functools.lru_cache(maxsize=8)
def _draws(count: int, controls: int) -> _Draws:
    """Return draws for constant controls, and then for more and more pieces."""
    random, index, pieces = np.random.RandomState(0), np.arange(count), settings.SCREENED_PIECES
    used = 1 + np.minimum(index * pieces // count, pieces - 1)
    breaks = np.sort(np.where(np.arange(1, pieces) < used[:, None], random.rand(count, pieces - 1), 2), axis=1)
    reaches, shares = random.rand(count, controls), random.rand(count, pieces, controls)
    is_full, is_bang, together = (index >> bit & 1 == 0 for bit in range(3))
    # The first control's constants cover its range evenly: by their shares of all of it, or else by their reaches.
    is_constant = used == 1
    reaches[is_constant, :1] = (GOLDEN * index[is_constant, None]) % 1
    shares[is_constant & is_full, 0, :1] = reaches[is_constant & is_full, :1]
    # Many controls are likelier to be of use together than at random.
    reaches[together], shares[together] = reaches[together][..., :1], shares[together][..., :1]
    is_bang = np.where(is_constant, ~is_full, is_bang)
    shares[is_bang] = (np.round(shares[is_bang, :1]) + np.arange(pieces)[:, None]) % 2
    return _Draws(breaks, reaches, is_full, shares)


def _constants_at(space: DecisionSpace, shares: Array) -> Array:
    """Return constants at these shares of their ranges. With a far bound, each spans a tenth to ten times itself."""
    xp, (lower, upper, given) = namespace(space.lower), space.choices
    size = xp.where(given != 0, xp.abs(given), 1)
    is_bounded = xp.isfinite(upper - lower) & ((given == 0) | (upper - lower <= settings.FAR_BOUND * size))
    within = xp.where(is_bounded, lower, 0) + xp.where(is_bounded, upper - lower, 0) * shares
    away = size * 10 ** (2 * shares - 1)
    is_near = given - lower <= settings.FAR_BOUND * size
    unbounded = xp.where(is_near, lower + away, xp.minimum(upper, given + size) - away)
    return xp.where(is_bounded, within, unbounded)


def low_discrepancy_point(count: int, index: Array, dtype: np.dtype) -> Array:
    """Return point number `index` of an additive sequence that fills a cube evenly."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (count + 1))
    return ((0.5 + index * root ** -np.arange(1.0, count + 1)) % 1).astype(dtype)


def simple_schedules(space: DecisionSpace, natural: Array, reached: Array, count: int) -> Schedules:
    """Return the plain starts, and then schedules that are scattered over each control's own range of sizes.

    That runs from below its `natural` size to its bound; or, if the bound is far, to beyond what it has `reached`.
    """
    xp, idle, sizes, kind = namespace(natural), space.idle, reached[: space.controls], natural.dtype
    draws, index = _draws(count, space.controls), np.arange(count)
    room = xp.maximum(space.upper - idle, idle - space.lower)
    is_far = ~(room <= settings.FAR_BOUND * sizes)
    most = xp.where(is_far, settings.LARGEST_SCREENED * sizes, room)
    least = settings.SMALLEST_SCREENED * xp.minimum(natural[: space.controls], room)
    reaches = xp.where(draws.is_full[:, None] & ~is_far, most, least ** (1 - draws.reaches) * most**draws.reaches)
    reaches = xp.where(index[:, None] < PLAIN_STARTS, xp.where(is_far, sizes, room), reaches)
    low, high = xp.maximum(space.lower, idle - reaches)[:, None], xp.minimum(space.upper, idle + reaches)[:, None]
    levels = low + (high - low) * draws.shares

    low, high = low[0, 0], high[0, 0]
    middle, full = (low + high) / 2, xp.where(high - idle >= idle - low, high, low)
    halves = xp.stack([xp.stack(pair) for pair in ((middle, middle), (idle, idle), (full, full), (full, idle))])
    plain = halves[:, np.minimum(np.arange(levels.shape[1]), 1)]
    levels = xp.concatenate([plain, levels[PLAIN_STARTS:]])[:count]
    breaks = np.where(index[:, None] < PLAIN_STARTS, 0.5, draws.breaks)

    shortest, longest = space.horizons
    horizons = shortest + (longest - shortest) * ((0.5 + index * GOLDEN) % 1)
    chosen = _constants_at(space, low_discrepancy_point(space.given.size, known(index[:, None] - 1), kind))
    chosen = xp.where(index[:, None] == 0, space.given, chosen)
    return Schedules(*(xp.asarray(part, dtype=kind) for part in (breaks, levels, horizons, chosen)))


def _as_decisions(space: DecisionSpace, grid: Grid, controls: Array, horizon: Scalar, chosen: Array) -> Array:
    if space.kinds.has_periods:
        controls = controls[latest(grid.spans > 0)]
    decisions = namespace(controls).clip(space.columns(controls, space.constants(chosen, horizon)), *space.box())
    return decisions if grid.plan is None else fill_decisions(space, grid, decisions)


@kernel
def _sample_controls(packed: Packed, given: GivenControls, times: Array) -> Array:
    problem = packed.unpack()
    return jax.vmap(lambda t: given.vector(problem, t))(times)


def guessed_decisions(setup: Setup, grid: Grid, guess: Guess) -> Array | None:
    space = setup.space
    if guess is None:
        return None
    if not isinstance(guess, Guessed):
        return _as_decisions(space, grid, with_rows(guess, grid.spans.size), space.horizons.mean(), space.given)
    given, horizon = guess
    horizon = space.horizons.mean() if horizon is None or not space.free_horizon else horizon
    middles = grid.middles if grid.plan is None else grid.middles + least_gap() * grid.instants.astype(grid.nodes.dtype)
    controls = _sample_controls(setup.request.packed, given, space.start + horizon * middles)
    return _as_decisions(space, grid, controls, horizon, space.given)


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
    slices = max(setup.options.starts - 1, 1)
    ramps, count, tries = start.ramps(space), space.choices.shape[1], settings.SCANNED_CONSTANTS
    nlp = start.nlp.replace(grid=grid._replace(pins=xp.nan * grid.nodes) if space.free_horizon else grid)

    def try_next(best: _Scan) -> _Scan:
        shares = low_discrepancy_point(count, index * tries + best.tried, decisions.dtype)
        across = ((index - 1) % slices + (best.tried + shares[0]) / tries) / slices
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
