"""Controls that are on or off for a whole period or pulse, called a slot: rounding, and the best change to that."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.optimization import settings
from ecojax.optimization.flow import namespace
from ecojax.optimization.solvers.augmented_lagrangian import Merit
from ecojax.optimization.transcription.event_grid import controls_taken
from ecojax.optimization.transcription.nlp import Iterate, Nlp
from ecojax.runtime.kernels import kernel
from ecojax.runtime.precision import GOLDEN

# Pairs of flips are drawn from so many slots.
_MOST_PAIRED = 64
_PRICE_OF_A_VIOLATION, _WORST_VIOLATION, _PRICE_OF_A_SWITCH = 1e3, 1e5, 1e9
_LEAST_MULTIPLIER = 1e-4


def round_slots(shares: Array, taken: Array, index: Array) -> Array:
    """Return levels whose running sum keeps nearest to that of the shares; for later starts, to one that is offset."""
    xp = namespace(shares)
    sums = xp.cumsum(xp.where(taken, shares, 0), axis=0) + (0.5 + index * GOLDEN) % 1
    return xp.diff(xp.floor(sums), axis=0, prepend=xp.zeros_like(sums[:1])).astype(shares.dtype)


class _Patterns:
    """The patterns of on and off that the slots can take. The slots are numbered by control, then by time."""

    def __init__(self, nlp: Nlp, iterate: Iterate) -> None:
        self.stages = stages = nlp.transcription()
        self.merit, self.z, self.levels = Merit(nlp, stages), stages.scale(iterate.decisions), nlp.grid.marks.levels
        self.columns = np.flatnonzero(stages.space.kinds.slotted)
        taken = controls_taken(stages.space, nlp.grid)[:, self.columns].T.ravel()
        self.places, self.count = jnp.argsort(~taken, stable=True), taken.sum()
        self.numbers = jnp.arange(taken.size)
        self.bits = self.levels[:, self.columns].T.ravel()[self.places] > 0
        self.controls = self.places // len(self.levels)
        self.is_alone = ~(stages.decides & (stages.unit > 0)).any()
        # Another decision may make up for a row that it holds at its limit, at the price of that row's multiplier.
        multipliers = self.merit.scaled_multipliers(iterate) * ~self.is_alone
        self.prices = jnp.where(jnp.abs(self.merit.weights * multipliers) > _LEAST_MULTIPLIER, multipliers, 0)

    def as_levels(self, bits: Array) -> Array:
        columns = jnp.zeros(bits.size).at[self.places].set(bits).reshape(self.columns.size, -1).T
        return self.levels.at[:, self.columns].set(columns)

    def switches(self, bits: Array) -> Array:
        """Return whether each slot differs from the one before it."""
        is_later = (self.numbers > 0) & (self.numbers < self.count)
        return (bits != jnp.roll(bits, 1)) & (self.controls == jnp.roll(self.controls, 1)) & is_later

    def score(self, bits: Array) -> Array:
        stages, merit = self.stages.with_levels(self.as_levels(bits)), self.merit
        rollout = stages.roll(self.z)
        rows = merit.rows(rollout)
        broken = merit.violations(rows)
        broken = jnp.where((merit.weights > 0) & (self.prices == 0), jnp.maximum(broken - 0.01 * merit.tolerance, 0), 0)
        score = rollout.cost / merit.scales.cost + jnp.sum(merit.weights * self.prices * rows)
        score += _PRICE_OF_A_VIOLATION * jnp.minimum(broken.max(axis=0).sum() + broken.any(), _WORST_VIOLATION)
        if (most := stages.problem.switches) is not None:
            counts = jnp.zeros(self.columns.size).at[self.controls].add(self.switches(bits))
            score += _PRICE_OF_A_SWITCH * jnp.maximum(counts - most, 0).sum()
        return jnp.where(jnp.isfinite(score), score, jnp.inf)

    def best_change(self, bits: Array, ceiling: Array, floor: Array, seed: Array) -> tuple[Array, Array]:
        """Return the pattern of least score within these limits, among all, or among flips of one, two or a run."""
        is_few, paired = self.count <= settings.MOST_ENUMERATED, jnp.minimum(self.count, _MOST_PAIRED)
        beside = self.switches(bits) | jnp.roll(self.switches(bits), -1) | (self.numbers % (self.count - 1) == 0)
        rank = jnp.where(self.numbers < self.count, ((self.numbers + seed) * GOLDEN) % 1 - beside, 2)
        slots = jnp.argsort(rank)

        def pattern(n: Array) -> Array:
            single, (i, j) = n - paired**2, jnp.divmod(n, paired)
            first, last = jnp.minimum(slots[i], slots[j]), jnp.maximum(slots[i], slots[j])
            pair = (self.numbers == first) | (self.numbers == last)
            run = (self.numbers >= first) & (self.numbers <= last)
            flips = jnp.where(single >= 0, self.numbers == single, jnp.where(i <= j, pair, run))
            return bits ^ jnp.where(is_few, (n >> jnp.minimum(self.numbers, settings.MOST_ENUMERATED)) % 2 == 1, flips)

        def consider(n: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            score = self.score(pattern(n))
            wins = (score < best[0]) & (score > floor)
            return jnp.where(wins, score, best[0]), jnp.where(wins, n, best[1])

        changes = paired**2 + self.count * (self.count > paired)
        tries = jnp.where(is_few, 1 << jnp.minimum(self.count, settings.MOST_ENUMERATED), changes)
        score, n = jax.lax.fori_loop(0, tries, consider, (ceiling, jnp.array(-1)))
        return jnp.where(n >= 0, pattern(n), bits), score


@kernel
def improve_slots(nlp: Nlp, iterate: Iterate, floor: Array) -> tuple[Array, Array, Array]:
    """Return better levels, their score, and whether they differ. A change that scores `floor` or less has been tried.

    If nothing else is decided, changes follow until none helps. Else there is one, for the optimiser to confirm, or
    as many as it takes to come within the limit on switches.
    """
    patterns = _Patterns(nlp, iterate)

    def change(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        bits, score, _, count = carry
        found, better = patterns.best_change(bits, score - settings.GAIN_OF_SLOTS * nlp.tolerance, floor, count)
        has_changed = (found != bits).any()
        has_too_many_switches = better > _PRICE_OF_A_SWITCH / 2
        is_unchecked = (patterns.is_alone & (patterns.count > settings.MOST_ENUMERATED)) | has_too_many_switches
        return found, jnp.where(has_changed, better, score), has_changed & is_unchecked, count + 1

    first: tuple[Array, ...] = patterns.bits, patterns.score(patterns.bits), jnp.array(True), jnp.array(0)
    bits, score, *_ = jax.lax.while_loop(lambda carry: carry[2], change, first)
    return patterns.as_levels(bits), score, (bits != patterns.bits).any()
