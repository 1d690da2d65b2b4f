"""R0 of a model with seasons or periodic pulses (Bacaër 2007; Wang and Zhao 2008).

It is the number by which the new infections must be divided for the disease-free orbit to have the multiplier 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.copies import with_fields
from ecojax.core.problem import Problem
from ecojax.runtime.precision import epsilon
from ecojax.runtime.reverse import change, reversible
from ecojax.steady.examination import reads_the_time
from ecojax.steady.field import Field
from ecojax.steady.period import changing_pulses, period_of
from ecojax.steady.seasons import seasons_of

_MOST_TRIALS = 80
_LARGEST_INFECTIVITY = 1e15
# A multiplier below the exponential of this has no accuracy, and shows only that the infectivity is too low.
_LEAST_GROWTH = -50.0


def _spread(field: Field, x: Array, infectivity: Array, seed: Array) -> Array:
    """What a few infected become over one period."""
    infected = np.flatnonzero(field.is_infected)
    way = jnp.zeros_like(x).at[infected].set(seed)
    return jax.jvp(lambda x: field.course(x, np.arange(2.0), infectivity)[-1], (x,), (way,))[1][infected]


def _monodromy(field: Field, x: Array, infectivity: Array) -> Array:
    return jax.vmap(lambda seed: _spread(field, x, infectivity, seed), out_axes=1)(jnp.eye(field.is_infected.sum()))


class _Bracket(NamedTuple):
    """Infectivities: one too low, one too high, the last that was tried with its growth, and the next to try."""

    low: Array
    high: Array
    last: Array
    growth: Array
    next: Array
    trials: Array


def periodic_number(field: Field, x: Array) -> Array:
    """By the secant method within a bracket, from an infectivity of 0. The growth is almost linear in that."""

    def attempt(old: _Bracket) -> _Bracket:
        matrix = _monodromy(field, x, tried := old.next)
        radius = jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(matrix, posinf=0, neginf=0))))
        growth = jnp.where(jnp.isfinite(matrix).all(), jnp.log(radius), jnp.nan)
        is_low = growth < -field.noise * (tried == 0)
        low, high = jnp.where(is_low, tried, old.low), jnp.where(is_low, old.high, tried)
        growth = jnp.where(growth < _LEAST_GROWTH, -jnp.inf, growth)
        secant = tried - growth * (tried - old.last) / (growth - old.growth)
        is_usable = (low < secant) & (secant < jnp.minimum(high, 10 * tried))
        fallback = jnp.where(jnp.isfinite(high), (low + high) / 2, jnp.maximum(10 * low, 1))
        return _Bracket(low, high, tried, growth, jnp.where(is_usable, secant, fallback), old.trials + 1)

    def is_open(now: _Bracket) -> Array:
        moves = jnp.abs(now.next - now.last) > epsilon() ** 0.75 * now.last
        is_root = jnp.abs(now.growth) < 10 * epsilon()
        return (now.trials == 0) | (moves & ~is_root & (now.low < _LARGEST_INFECTIVITY) & (now.trials < _MOST_TRIALS))

    start = _Bracket._make([*jnp.array([0, jnp.inf, 0, jnp.nan, 0], dtype=float), jnp.array(0)])
    end = jax.lax.while_loop(is_open, attempt, start)
    # An infection that lasts with no new cases has the infectivity 0, and so an infinite number.
    is_found = (jnp.abs(end.growth) < 100 * field.noise) | ((end.last == 0) & (end.growth > 0))
    return jnp.where(is_found, 1 / end.last, jnp.where(end.low >= _LARGEST_INFECTIVITY, 0, jnp.nan))


def _infectivity(number: Array) -> Array:
    return 1 / jnp.where(number > 0, number, 1)


def critical_modes(field: Field, x: Array, number: Array) -> tuple[Array, Array]:
    """The left and right eigenvectors of that multiplier, by inverse iteration."""
    matrix = _monodromy(field, x, _infectivity(number))
    inverse = jnp.linalg.inv((1 + epsilon() ** 0.6) * jnp.eye(len(matrix)) - matrix)
    return inverse.sum(axis=0) / inverse.sum(), inverse.sum(axis=1) / inverse.sum()


def synchrony(problem: Problem) -> Array:
    """Return what must not change, if the pulses and the seasons are to stay in step with one another."""
    pulses = period_of(problem).every if changing_pulses(problem) else jnp.zeros(0)
    seasons = jnp.zeros(0)
    if reads_the_time(problem):
        read = seasons_of(with_fields(problem, period=None))
        # Forcing whose period cannot be read is taken to have a fixed one.
        seasons = jnp.concatenate([seasons_of(problem), read if read.size else jnp.ones(int(problem.period is None))])
    logarithms = jnp.log(jnp.concatenate([pulses, seasons]))
    return logarithms - logarithms[0] if logarithms.size else jnp.zeros(1)


def is_slipping(slopes: ArrayLike) -> Array:
    """From slopes of the `synchrony`, along the first axis."""
    return (jnp.abs(slopes) > epsilon() ** 0.7).any(axis=0)


@jax.custom_jvp
def _undefined_if_slipping(values: Array) -> Array:
    return jnp.zeros(())


_undefined_if_slipping.defjvps(lambda slopes, *_: jnp.where(is_slipping(slopes), jnp.nan, 0.0))


slippage = reversible(lambda problem: _undefined_if_slipping(synchrony(problem)), lambda _: jnp.zeros(()))
"""Zero, with no derivative in the numbers that change the `synchrony`."""


def response_of_number(field: Field, x: Array, number: Array, left: Array, right: Array) -> Array:
    """Zero, with the derivatives of R0 that keep the multiplier at 1."""
    infectivity = _infectivity(number)
    multiplier, slope = jax.jvp(lambda factor: left @ _spread(field, x, factor, right), (infectivity,), (infectivity,))
    return jnp.where(number > 0, number * change(multiplier) / jax.lax.stop_gradient(slope), 0)
