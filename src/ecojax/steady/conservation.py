"""Weighted sums of states that never change."""

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.runtime.precision import epsilon
from ecojax.steady.field import Field
from ecojax.steady.transit import with_round_trips


def sampled_rates(field: Field, alike: bool = False) -> Array:
    """The `motions` at some scattered states, in rows. With `alike`, all states are as large as the largest."""
    x, scales = field.probes(field.size + min(3 * field.size, 300) + 8), field.scales()
    x = x * scales.max() / scales if alike else x
    rates = jax.vmap(field.motions)(x).reshape(-1, field.size)
    rates = with_round_trips(field, x, rates) if field.recalled else rates
    return jnp.where(jnp.isfinite(rates).all(axis=1, keepdims=True), rates, 0)


def _null_rows(rates: Array, least: Array) -> Array:
    sizes = jnp.maximum(jnp.linalg.norm(rates, axis=0), least)
    sizes = jnp.where(sizes > 0, sizes, 1)
    _, strengths, ways = jnp.linalg.svd(rates / sizes, full_matrices=False)
    rows = jnp.where(jnp.abs(ways) > epsilon() ** 0.6, ways, 0) / sizes
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.where((strengths < 1e3 * epsilon())[:, None], rows, 0)


def conserved_totals(field: Field) -> Array:
    """Rows `w` for which `w . x` never changes, padded with rows of zeros. For delays, see `transit`."""
    rates = sampled_rates(field)
    # A jump is the difference of two states, and has their rounding however small it is.
    least = field.is_map * 0.01 * len(rates) ** 0.5 * field.scales()
    # Beside a large state, rounding can hide that the rate of a small one cancels, as in mu*N - mu*S.
    own, alike = _null_rows(rates, least), _null_rows(sampled_rates(field, alike=True), least.max())
    holds = jnp.abs(rates @ alike.T).sum(axis=0) <= 1e-6 * (jnp.abs(rates) @ jnp.abs(alike.T)).sum(axis=0)
    return jnp.where(holds.all() & (alike.any(axis=1).sum() > own.any(axis=1).sum()), alike, own)
