"""New arcs for a control that has switches to spare. Moving the old switches cannot open one.

A needle is a brief flip of the control. Its gain is the change in the Hamiltonian.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.replay import Ramps
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.local.regridding import regrid_evenly, timing_of
from ecojax.optimization.transcription.nlp import Nlp
from ecojax.runtime.kernels import kernel


@kernel
def _gains(nlp: Nlp, ramps: Ramps, values: Array, costates: Array) -> Array:
    """Return what flipping each switched control on each interval would save, if that held over the horizon."""
    stages = nlp.transcription().at(ramps.chosen)
    space, times = stages.space, nlp.grid.times(stages.problem.start, ramps.horizon)
    flips = np.flatnonzero(space.kinds.switched)[:, None] == np.arange(space.controls)

    def gains(t: Array, y: Array, u: Array, costate: Array) -> Array:
        def hamiltonian(u: Array) -> Array:
            return stages.system.hamiltonian(t, y, u, costate[: y.size])

        return hamiltonian(u) - jax.vmap(hamiltonian)(jnp.where(flips, space.lower + space.upper - u, u))

    t, y, costate = ((ends[:-1] + ends[1:]) / 2 for ends in (times, values, costates))
    return ramps.horizon * jnp.nan_to_num(jax.vmap(gains)(t, y, (ramps.opening + ramps.closing) / 2, costate))


def insert_needle(setup: Setup, found: Candidate, may_try: Array) -> tuple[Candidate, Array, Array]:
    """Return a start with the best needle that a control has switches left for, that control, and the relative gain."""
    (timing, times), ramps, grid, xp = timing_of(setup, found), found.ramps(setup.space), found.nlp.grid, found.xp
    most = setup.options.switches if setup.dims.switches is None else setup.dims.switches
    spare, lasts = most - xp.isfinite(timing.switches).sum(axis=1), grid.widths > 0
    is_first, is_last = lasts & (grid.nodes[:-1] == 0), lasts & (grid.nodes[1:] == 1)
    fits = lasts[:, None] & may_try & (spare >= 2 - (is_first | is_last)[:, None])
    gains = xp.where(fits, _gains(found.nlp, ramps, found.replay.values, found.iterate.costates), 0)
    k, control = xp.unravel_index(xp.argmax(gains), gains.shape)

    ends = times[k] + (times[k + 1] - times[k]) * xp.asarray([1 / np.pi, 2 / np.pi], dtype=times.dtype)
    ends = xp.where(xp.stack([is_first[k], is_last[k]]), xp.inf, ends)
    is_chosen = xp.arange(len(spare)) == control
    switches = xp.sort(xp.concatenate([timing.switches, xp.where(is_chosen[:, None], ends, xp.inf)], axis=1), axis=1)
    first = xp.where(is_chosen & is_first[k], 1 - timing.first, timing.first)
    start = regrid_evenly(setup, found, timing._replace(switches=switches[:, :-2], first=first))
    return start, is_chosen, gains[k, control] / found.nlp.scales.cost
