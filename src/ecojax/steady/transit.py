"""What delays add to a conserved total: those who have left one state, and have yet to arrive in another.

If a weighted sum of the rates is `g(x(t - lag)) - g(x)`, what never changes is that sum of the states plus the
integral of `g` over the last lag.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.runtime.precision import epsilon
from ecojax.runtime.reverse import change
from ecojax.steady.field import Field

_PANELS, _NODES = 64, 4


def _stretches(field: Field) -> tuple[Array, Array, Array]:
    """The times from one lag to the next: where each begins, its length, and which lags reach back beyond it."""
    lags = field.lags()
    ends = lags if lags.size == 1 else jnp.sort(lags)
    lengths = jnp.diff(ends, prepend=0)
    return ends - lengths, lengths, (lags >= ends[:, None]) & (lags > 0)


def _after_a_change(field: Field, now: Array, then: Array) -> Array:
    """For each stretch, the rates if the states were `then` before it and have been `now` since."""

    def rates(reaches: Array) -> Array:
        return field.rates_after(now, jnp.where(reaches[:, None], field.past_at(then), field.past_at(now)))

    return jax.vmap(rates)(_stretches(field)[2])


def _unless_rounding(values: Array, terms: Array) -> Array:
    return jnp.where(jnp.abs(values) <= 100 * epsilon() * terms, change(values), values)


def with_round_trips(field: Field, x: Array, at_rest: Array) -> Array:
    """More rows for the rates at the points `x`. A sum that is 0 at rest is conserved only if it is 0 in these too.

    They are sums over a trip through three points and back, in which each `g` cancels.
    """
    stops = jnp.stack([jnp.roll(x, k, axis=0) for k in range(3)])
    legs = jax.vmap(jax.vmap(lambda now, then: _after_a_change(field, now, then)))(stops, jnp.roll(stops, 1, axis=0))
    terms = jnp.abs(legs).sum(axis=0)
    trips = _unless_rounding(legs.sum(axis=0), terms).reshape(-1, field.size)
    return jnp.concatenate([_unless_rounding(at_rest, terms.max(axis=1)), trips])


def surplus(field: Field, x: Array) -> Array:
    """A vector whose conserved totals are those of an equilibrium `x`, less those at the start."""
    if not field.recalled:
        return x - field.initial()
    (begins, lengths, reaching), reference = _stretches(field), field.probes(1)[0]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    shares = ((np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS).ravel()

    def mean_early_rates(begin: Array, length: Array, reaches: Array) -> Array:
        rates = jax.vmap(lambda t: field.early_rates(reference, t, reaches))(begin + length * shares)
        return jnp.dot(np.tile(weights, _PANELS) / (2 * _PANELS), rates)

    # What the reference point adds to the two cancels.
    both = _after_a_change(field, reference, x), jax.vmap(mean_early_rates)(begins, lengths, reaching)
    held, brought = (lengths @ jnp.where(jnp.isfinite(rates), rates, 0) for rates in both)
    terms = jnp.abs(field.initial()) + jnp.abs(held) + jnp.abs(brought)
    return x + _unless_rounding(held - brought - field.initial(), terms)
