"""The common period of a problem's pulses and seasons."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.copies import with_fields
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import resolve
from ecojax.core.roster import shaped
from ecojax.runtime.precision import epsilon
from ecojax.runtime.reverse import change
from ecojax.steady.seasons import seasons_of, without_costs

MOST_PULSES = 1000
_MOST_PARTS = 12


def changing_pulses(problem: Problem) -> tuple[Pulse, ...]:
    """One that only adds a cost does not touch the states."""
    return tuple(pulse for pulse in problem.pulses if pulse.change)


class Period(NamedTuple):
    """From the first pulse, or the start, until all repeats. Arrays have an entry for each of the `changing_pulses`.

    Attributes:
        length: NaN if there is none.
        every: each pulse's own period.
        counts: how often each acts.
        delays: from `begin` until each first does.
    """

    begin: Array
    length: Array
    every: Array
    counts: Array
    delays: Array


def _rounding() -> float:
    return 1e3 * epsilon() if epsilon() < 1e-10 else 4 * epsilon()


def counts_in_common(periods: Array) -> Array:
    """Return how many of each make up the shortest time that holds a whole number of all; or NaN."""
    if periods.size == 1:
        return jnp.ones(1)
    ratios = np.arange(1, MOST_PULSES // 2)[:, None] * periods.max() / periods
    fits = (jnp.abs(ratios - jnp.round(ratios)) <= _rounding() * ratios).all(axis=1)
    return jnp.where(fits.any(), jnp.round(ratios[jnp.argmax(fits)]), jnp.nan)


def without_pulses(begin: ArrayLike, length: ArrayLike) -> Period:
    return Period(jnp.asarray(begin, dtype=float), jnp.asarray(length, dtype=float), *jnp.zeros((3, 0)))


def period_of(problem: Problem, multiple: ArrayLike = 1.0) -> Period:
    """Return that multiple of the common period of the pulses; or if there is none, of the first season's."""
    if not changing_pulses(problem):
        return without_pulses(problem.start, multiple * seasons_of(problem)[0])

    def timing(pulse: Pulse) -> Array:
        given = problem.start if pulse.start is None else pulse.start, pulse.every
        return jnp.stack([shaped(f"The timing of '{pulse.name}'", resolve(problem, one), ()) for one in given])

    first, every = jnp.stack([timing(pulse) for pulse in changing_pulses(problem)], axis=1)
    first += every * jnp.maximum(jnp.ceil((problem.start - first) / every - _rounding()), 0)
    counts = counts_in_common(every) * multiple
    length = jnp.where(counts.sum() <= MOST_PULSES, counts[0] * every[0], jnp.nan)
    begin = first[jnp.argmin(first)]
    slack = _rounding() * (jnp.abs(first) + every)
    delays = first - begin - every * jnp.floor((first - begin + slack) / every)
    return Period(begin, length, every, counts, jnp.where(delays < slack, change(delays), delays))


def multiples_to_try(problem: Problem) -> Array:
    """Return the multiples for `period_of` at which the model may repeat, from the least.

    The last holds every season. The others serve where a season has no effect, or a sine is squared.
    """
    seasons, has_pulses = seasons_of(problem), bool(changing_pulses(problem))
    whole = counts_in_common(jnp.append(period_of(problem).length, seasons) if has_pulses else seasons)[0]
    if problem.period is not None:
        return whole[None]
    lesser = jnp.ones(1) if has_pulses else jnp.nan_to_num(whole, nan=1) / np.arange(_MOST_PARTS, 0, -1)
    return jnp.append(lesser, whole)


def over_one_period(problem: Problem, period: Period) -> Problem:
    """Return it with that as its horizon, and nothing but its dynamics."""
    bare = without_costs(problem)
    pulses = tuple(
        with_fields(pulse, every=period.length / period.counts[i], start=period.begin + period.delays[i])
        for i, pulse in enumerate(bare.pulses)
    )
    return with_fields(bare, pulses=pulses, start=period.begin, horizon=period.length)
