"""A start from forward dynamic programming, where a few states are steered by one decision at a time.

Such a problem can have an optimum for each choice of years, which are far too many for simple schedules to reach.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.candidates.starts import low_discrepancy_point
from ecojax.optimization.flow import known
from ecojax.optimization.transcription.nlp import Nlp
from ecojax.runtime.kernels import kernel
from ecojax.runtime.loops import put, row_at
from ecojax.runtime.xla import drafts


def suits_dynamic_programming(setup: Setup) -> bool:
    """Return whether each decision moves the states far enough for bins to tell, and those are few enough to bin."""
    dims, is_stepwise = setup.dims, setup.space.controls > 0 and not setup.has_arcs
    return is_stepwise and dims.values - 1 <= settings.MOST_BINNED and not (dims.nodes_move or setup.options.has_delays)


def _best_in_each_bin(places: Float[Array, "paths axes"], merits: Array, count: int) -> Int[Array, " bins"]:
    """Divide the range of the sound paths into bins, and return the best path of each, or of all if it has none."""
    side, is_sound = int(count ** (1 / places.shape[1])), jnp.isfinite(merits)
    low, high = (
        f(places, axis=0, where=is_sound[:, None], initial=s * jnp.inf) for f, s in ((jnp.min, 1), (jnp.max, -1))
    )
    indices = jnp.clip(jnp.nan_to_num(side * (places - low) / (high - low)), 0, side - 1).astype(int)
    bins = indices @ side ** np.arange(places.shape[1])
    least = jax.ops.segment_min(merits, bins, count)
    winners = jnp.where(is_sound & (merits == least[bins]), jnp.arange(merits.size), -1)
    kept = jax.ops.segment_max(winners, bins, count)
    return jnp.where(kept >= 0, kept, jnp.argmin(merits))


@kernel
def _best_path(nlp: Nlp, levels: Float[Array, "paths columns"]) -> Float[Array, "intervals columns"]:
    """Extend the cheapest path into each bin of the states by its own levels, and trace back the best at the end."""
    stages, count, bins = nlp.transcription(), settings.LEVELS, len(levels) // settings.LEVELS
    rows, tally, holds, z = stages.rows, stages.system.size, stages.path_weights() > 0, stages.scale(levels)
    axes = np.delete(np.arange(stages.initial().size - stages.held), tally)
    every = np.arange(len(levels))

    def violation(values: Array, part: slice) -> Array:
        return (jnp.where(rows.equality[part], jnp.abs(values), values) / nlp.scales.constraints[part]).max(initial=0.0)

    def merits_of(costs: Array, violations: Array) -> Array:
        merits = costs / nlp.scales.cost + settings.PRICE_OF_A_VIOLATION * violations
        return jnp.where(jnp.isfinite(merits), merits, jnp.inf)

    def decides(k: Array) -> Bool[Array, ""]:
        return row_at(stages.takes, k)[: stages.space.controls].any()

    def extend(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def cross(path: tuple[Array, Array]) -> tuple[Array, Array]:
            after, values = stages.cross(k, *path, None, holds)[:2]
            return after, violation(values, slice(rows.path_count))

        states, worst, parents = carry
        merits = jnp.where(jnp.isfinite(states).all(axis=1), merits_of(stages.sign * states[:, tally], worst), jnp.inf)
        kept = _best_in_each_bin(states[:, axes], merits, bins)
        chosen = jnp.where(decides(k), kept[every // count], every)
        states, broken = jax.vmap(cross)((states[chosen], z))
        return states, jnp.maximum(worst[chosen], broken), put(parents, kept, k)

    def trace_back(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (path, decisions), k = carry, nlp.grid.count - 1 - i
        parent = jnp.where(decides(k), row_at(parents, k)[path // count], path)
        return parent, put(decisions, row_at(levels, path), k)

    capacity = nlp.grid.spans.size
    start = jnp.tile(stages.initial(), (every.size, 1)), jnp.zeros(every.size), jnp.zeros((capacity, bins), int)
    states, worst, parents = jax.lax.fori_loop(0, nlp.grid.count, extend, start)
    costs, final = jax.vmap(stages.ending)(states)
    worst = jnp.maximum(worst, jax.vmap(lambda values: violation(values, slice(rows.path_count, None)))(final))
    best = jnp.argmin(merits_of(costs, worst)), jnp.tile(levels[0], (capacity, 1))
    return jax.lax.fori_loop(0, nlp.grid.count, trace_back, best)[1]


def programmed_decisions(setup: Setup, best: Candidate) -> Float[Array, "intervals columns"]:
    """Return the best path over some levels of the controls, with the grid and the constants of the best start."""
    xp, space, decisions = best.xp, setup.space, best.iterate.decisions
    reach = 2 * best.nlp.scales.decisions[: space.controls]
    low, high = xp.maximum(space.lower, space.idle - reach), xp.minimum(space.upper, space.idle + reach)
    bins = min(settings.BINS, -(-settings.BINS_IN_ALL // len(decisions)))
    # The best levels often lie on the bounds, so every bin tries each corner. Its other levels differ from its
    # neighbours', which together cover the range finely.
    index = np.arange(bins * settings.LEVELS)[:, None]
    place, shares = index % settings.LEVELS, low_discrepancy_point(space.controls, known(index), decisions.dtype)
    corners = place >> np.arange(space.controls) % 3 & 1
    levels = low + (high - low) * np.where(place < 2 ** min(space.controls, 3), corners, shares).astype(shares.dtype)
    with drafts(False):
        return _best_path(best.nlp, space.columns(levels, decisions[0, space.first_constant :]))
