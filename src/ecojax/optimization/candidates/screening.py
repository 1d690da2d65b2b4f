"""Simulating many simple schedules, to start from the best of them that differ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate, working_on
from ecojax.optimization.candidates.scaling import sizes_at
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.candidates.starts import Schedules, simple_schedules
from ecojax.optimization.transcription.nlp import Nlp
from ecojax.runtime.kernels import kernel

# Schedules are told apart by their values at these fractions of the horizon.
_TIMES = (np.arange(16) + 0.5) / 16


@kernel
def outcomes(nlp: Nlp, schedules: Schedules) -> tuple[Float[Array, " schedules"], Float[Array, " schedules"]]:
    """Return the signed cost of each schedule by the NLP's fixed steps, and its worst violation in the rows' scales."""
    stages = nlp.transcription()

    def outcome(schedule: Schedules) -> tuple[Array, Array]:
        rollout = stages.roll(stages.scale(schedule.decisions(stages.space, stages.grid)))
        equality, split = stages.rows.equality, stages.rows.path_count
        path = jnp.where(equality[:split], jnp.abs(rollout.path), rollout.path).max(axis=0)
        rows = jnp.concatenate([path, jnp.where(equality[split:], jnp.abs(rollout.final), rollout.final)])
        return rollout.cost, (rows / nlp.scales.constraints).max(initial=0.0)

    return jax.lax.map(outcome, schedules)


class Screen(NamedTuple):
    """Simple schedules, with what is known of them.

    Attributes:
        places: with `metric`, their coordinates, in which the range that they cover is about 1 across.
        costs: signed, of those that are feasible. The others have infinity.
        ranks: from 0 for the best to 1 for the worst; or 1 for all that could not be simulated.
        distances: from each to the nearest start or optimum.
    """

    schedules: Schedules
    places: Float[Array, "schedules coordinates"]
    metric: Float[Array, " coordinates"]
    costs: Float[Array, " schedules"]
    ranks: Float[Array, " schedules"]
    is_tried: Bool[Array, " schedules"]
    distances: Float[Array, " schedules"]


def _coordinates(setup: Setup, controls: Array, chosen: Array, horizon: Array) -> list[Array]:
    """Return the controls at `_TIMES`, the constants and the horizon, on scales that are logarithmic far out.

    The last two axes of each run over the times and the names.
    """
    xp, space, sizes = setup.xp, setup.space, setup.xp.where(setup.sizes > 0, setup.sizes, 1)
    parts = (controls - space.idle) / sizes[: space.controls], chosen[..., None, :] / space.chosen(sizes)
    return [xp.arcsinh(part) for part in (*parts, horizon[..., None, None] / sizes[-1])]


def unscreened(setup: Setup, reached: Float[Array, " columns"]) -> Screen:
    """Return the simple schedules, ranked in their own order. The decisions are known to have `reached` these sizes."""
    most, xp = setup.options.most_starts, setup.xp
    count = 1 if most == 1 else max(settings.SCREENED, 2 * most)
    schedules = simple_schedules(setup.space, setup.sizes, reached, count)
    parts = _coordinates(setup, schedules.at(xp.asarray(_TIMES, reached.dtype)), schedules.chosen, schedules.horizon)
    extents = [xp.broadcast_to(xp.ptp(part, axis=(0, 1)), part.shape[1:]).ravel() for part in parts]
    metric = xp.concatenate([1 / (each.size * xp.where(each > 0, each**2, xp.inf)) for each in extents])
    places = xp.concatenate([part.reshape(count, -1) for part in parts], axis=1)
    ranks = xp.arange(count, dtype=reached.dtype) / count
    return Screen(schedules, places, metric, np.inf + ranks, ranks, xp.zeros(count, dtype=bool), np.inf + ranks)


def can_screen(setup: Setup) -> bool:
    """Return whether to simulate the schedules. No one grid suits them all if a condition sets off pulses."""
    return setup.options.most_starts > 1 and not any(setup.space.kinds.conditional)


def simulate_all(setup: Setup, best: Candidate) -> Screen:
    """Rank the schedules by what they lead to, with the grid, the steps and the scales of the best start so far."""
    xp, space, nlp = best.xp, setup.space, best.nlp
    screen = unscreened(setup, xp.where(best.converged, sizes_at(setup, best), setup.sizes))
    schedules = screen.schedules
    if setup.dims.nodes_move:
        ramps = best.ramps(space)
        chosen = 0 * schedules.chosen + (space.given if ramps.chosen is None else ramps.chosen)
        schedules = schedules._replace(horizon=0 * schedules.horizon + ramps.horizon, chosen=chosen)
    with working_on(best, settings.RUNS_OF_THE_SCREEN):
        costs, violations = outcomes(nlp, schedules)
    # Beyond a constraint the cost may be singular, so no schedule is credited with what it gains there.
    credited = xp.where((violations > 0) & best.converged, xp.maximum(costs, best.replay.cost), costs)
    merits = (credited - nlp.scales.constant) / nlp.scales.cost + settings.PRICE_OF_A_VIOLATION * violations
    is_sound = xp.isfinite(merits)
    places = xp.argsort(xp.argsort(xp.where(is_sound, merits, xp.inf), stable=True))
    ranks = xp.where(is_sound, places / xp.maximum(is_sound.sum(), 1), 1).astype(costs.dtype)
    return screen._replace(costs=xp.where(is_sound & (violations <= 0), costs, xp.inf), ranks=ranks)


def visit(setup: Setup, screen: Screen, candidate: Candidate) -> Screen:
    """Note each schedule's distance from a candidate."""
    xp, space, nodes, decisions = candidate.xp, setup.space, candidate.nlp.grid.nodes, candidate.iterate.decisions
    controls = space.means(decisions[xp.searchsorted(nodes, xp.asarray(_TIMES, nodes.dtype)) - 1])
    parts = _coordinates(setup, controls, space.chosen(decisions[0]), space.horizon(decisions[0]))
    gaps = screen.places - xp.concatenate([part.ravel() for part in parts])
    return screen._replace(distances=xp.fmin(screen.distances, xp.sqrt(gaps**2 @ screen.metric)))


def beat_the_best(screen: Screen, best: Candidate) -> Bool[Array, " schedules"]:
    """Return whether each schedule is untried, feasible, and clearly better than an optimum."""
    gap = settings.CLEAR_GAP * best.nlp.tolerance * best.nlp.scales.cost
    return best.converged & ~screen.is_tried & (screen.costs < best.replay.cost - gap)


def next_schedule(screen: Screen, best: Candidate, explores: Bool[Array, ""]) -> Int[Array, ""]:
    """Return the place of the best schedule that beats the best optimum, if there is one.

    Otherwise it is the best that is like none that has been visited; or, to explore, the least like of the better half.
    """
    xp = best.xp
    is_novel = (screen.distances > settings.ALIKE) & (screen.ranks < 1)
    order = xp.where(explores & (screen.ranks < 0.5), 0.5 / (1 + screen.distances), screen.ranks)
    order = xp.where(beat_the_best(screen, best), screen.ranks, order + xp.where(is_novel, 2, 4))
    return xp.argmin(xp.where(screen.is_tried, xp.inf, order))
