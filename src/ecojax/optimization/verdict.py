"""The status of a finished search. Nothing else changes it once the optimisers have stopped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from ecojax.core.status import Code, first_of
from ecojax.events.thresholds import FURTHER, is_a_jump
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import price_of_clearances
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import choose
from ecojax.optimization.mesh.refinement import Refinement
from ecojax.optimization.transcription.layout import Layout, has_plan
from ecojax.optimization.transcription.nlp import OPTIMISER_FAILURES, is_one_of
from ecojax.runtime.precision import epsilon

_TESTED_BREAKPOINTS = 256


class Obstacles(NamedTuple):
    """What a search cannot find out for itself about the jumps of a problem.

    Attributes:
        unplaced: there are more breakpoints than the grid can hold. No refinement would find a short piece that
            has no interval of its own.
        stretched: the horizon is free, so the grid has no nodes at the breakpoints.
        ending_jumps: the terminal cost or a final constraint jumps as a free horizon passes a breakpoint.
    """

    unplaced: Bool[Array, ""]
    stretched: Bool[Array, ""]
    ending_jumps: Bool[Array, ""]


def find_obstacles(layout: Layout, capacity: int) -> Obstacles:
    system, space, no = layout.system, layout.space, jnp.array(False)
    if (breakpoints := system.breakpoints) is None:
        return Obstacles(no, no, no)
    if not space.free_horizon:
        return Obstacles(breakpoints.listed(0)[1] > capacity, no, no)
    times, count = breakpoints.listed(_TESTED_BREAKPOINTS)
    y = jnp.where(system.initial() == 0, 1, system.initial())

    def ending(t: Array) -> Array:
        return jnp.append(layout.rows.at_end(t, y), system.terminal_cost(t, y))

    def jumps_at(t: Array) -> Array:
        step = epsilon() ** 0.55 * breakpoints.horizon
        near, far = ((ending(t - k * step), ending(t + k * step)) for k in (1, FURTHER))
        return jnp.isfinite(t) & (t >= space.start + space.horizons[0]) & is_a_jump(near, far)

    return Obstacles(no, (count > 0) & (not has_plan(layout.problem)), jax.vmap(jumps_at)(times).any())


def prefer_incumbent(setup: Setup, found: Refinement, incumbent: Candidate) -> Refinement:
    """Return the incumbent as a search that has stalled, if it is clearly better than what was found."""
    best, tolerance, xp = found.best, found.best.nlp.tolerance, found.best.xp
    # The incumbent may owe a little to breaking a constraint within the tolerance, or to keeping no clearance.
    owed = xp.abs(best.iterate.prices) @ incumbent.replay.violations
    owed += price_of_clearances(setup, best) * best.nlp.scales.cost
    allowed = settings.CLEAR_GAP * (tolerance * best.nlp.scales.cost + xp.where(best.converged, owed, 0))
    is_feasible = incumbent.replay.completed & (incumbent.replay.violation(best.nlp) <= tolerance)
    is_beaten = is_feasible & (incumbent.replay.cost < best.replay.cost - allowed)
    # The other failures say more than that it stalled, and some call for another search.
    is_beaten &= best.converged | is_one_of(best.code, Code.STALLED, Code.INFEASIBLE)
    stalled = incumbent.fail_if(setup.may_iterate(incumbent.iterate), Code.STALLED)
    stalled, unknown = stalled.fail_if(stalled.converged, Code.MAX_ITERATIONS), xp.full_like(found.grid_error, xp.inf)
    return choose(is_beaten, found._replace(best=stalled, grid_error=unknown), found)


def mark_chattering(found: Refinement, gain: Scalar) -> Refinement:
    """Count what the last doubling of the switches gained as error. If it exceeds the tolerance, they chatter."""
    best = found.best.fail_if(found.best.converged & (gain > found.best.nlp.tolerance), Code.CHATTERING)
    return found._replace(best=best, grid_error=best.xp.maximum(found.grid_error, gain))


def search_code(setup: Setup, found: Refinement) -> Array:
    """Return how the search ended. On a grid that the user chose, the grid's own error is no failure."""
    best, capped, xp = found.best, ~setup.may_iterate(found.best.iterate), found.best.xp
    judged = found if setup.options.seeks_finer_grids else found._replace(grid_error=xp.zeros_like(found.change))
    is_inaccurate = (best.converged & ~judged.is_accurate) | is_one_of(best.code, Code.INACCURATE)
    # The user's constraints are met. It is a plan of events that is not, or the optimiser that has lost its way.
    is_lost = is_one_of(best.code, Code.INFEASIBLE) & (best.violation <= best.nlp.tolerance)
    return first_of(
        (capped & (is_lost | (is_inaccurate & setup.options.refine)), Code.MAX_ITERATIONS),
        (is_inaccurate, Code.INACCURATE),
        (is_lost, Code.STALLED),
        (is_one_of(best.code, Code.MAX_ITERATIONS) & ~capped, Code.STALLED),
        otherwise=best.code,
    )


def verdict(setup: Setup, found: Refinement, obstacles: Obstacles) -> Array:
    """Return the code to report: that of an obstacle which explains the outcome, or else the search's own."""
    code, plan = search_code(setup, found), found.best.nlp.grid.plan
    is_stretched = obstacles.stretched & is_one_of(code, *OPTIMISER_FAILURES)
    return first_of(
        (obstacles.unplaced if plan is None else plan.overflows, Code.TOO_MANY_JUMPS),
        (obstacles.ending_jumps | is_stretched, Code.FIX_THE_HORIZON),
        otherwise=code,
    )
