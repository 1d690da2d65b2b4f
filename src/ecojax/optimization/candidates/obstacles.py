"""What a search cannot find out for itself about the jumps of a problem, and what that makes of its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.events.thresholds import FURTHER, is_a_jump
from ecojax.optimization.transcription.layout import Layout, has_plan
from ecojax.runtime.precision import epsilon

_TESTED_BREAKPOINTS = 256


class Obstacles(NamedTuple):
    """Each is true or false.

    Attributes:
        unplaced: there are more breakpoints than the grid has room for. No refinement would find a short piece that
            has no interval of its own.
        stretched: the horizon is free, so the grid has no nodes at the breakpoints.
        ending_jumps: the terminal cost or a final constraint jumps as a free horizon passes a breakpoint.
    """

    unplaced: Array
    stretched: Array
    ending_jumps: Array

    def explain(self, code: Array) -> Array:
        has_failed = (code >= int(Code.INACCURATE)) & (code <= int(Code.INFEASIBLE))
        return first_of(
            (self.unplaced, Code.TOO_MANY_JUMPS),
            (self.ending_jumps | (self.stretched & has_failed), Code.FIX_THE_HORIZON),
            otherwise=code,
        )


def obstacles(layout: Layout, room: int) -> Obstacles:
    system, space, no = layout.system, layout.space, jnp.array(False)
    if (breakpoints := system.breakpoints) is None:
        return Obstacles(no, no, no)
    if not space.free:
        return Obstacles(breakpoints.listed(0)[1] > room, no, no)
    times, count = breakpoints.listed(_TESTED_BREAKPOINTS)
    y = jnp.where(system.initial() == 0, 1, system.initial())

    def ending(t: Array) -> Array:
        return jnp.append(layout.rows.at_end(t, y), system.terminal_cost(t, y))

    def jumps_at(t: Array) -> Array:
        step = epsilon() ** 0.55 * breakpoints.horizon
        near, far = ((ending(t - k * step), ending(t + k * step)) for k in (1, FURTHER))
        return jnp.isfinite(t) & (t >= space.start + space.horizons[0]) & is_a_jump(near, far)

    return Obstacles(no, (count > 0) & (not has_plan(layout.problem)), jax.vmap(jumps_at)(times).any())
