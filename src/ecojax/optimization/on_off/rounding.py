"""First switching times for a control that is on or off, from the share of the time that its relaxation is on.

Times are fractions of the horizon. Both ways keep the control's integral.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.runtime.kernels import kernel
from ecojax.runtime.precision import GOLDEN

_CELLS = 4096
_THRESHOLDS = np.geomspace(1 / _CELLS, 1, 96)
# Later starts leave gaps between arcs that would touch, in case a switch there pays.
_SHRUNK = 0.9


def _sum_up_rounding(integral: Array, first: Array, most: Array, capacity: int) -> Array:
    """Round by summing up with hysteresis, at the least threshold that gives few enough switches."""

    def advance(carry: tuple[Array, Array], gain: Array) -> tuple[tuple[Array, Array], Array]:
        is_on, deficit = carry
        deficit += gain - is_on / _CELLS
        switches = jnp.where(is_on, -deficit, deficit) > _THRESHOLDS
        return (is_on ^ switches, deficit), switches

    start = jnp.full(_THRESHOLDS.size, first), jnp.zeros(_THRESHOLDS.size)
    switches = jax.lax.scan(advance, start, jnp.diff(integral))[1]
    chosen = switches[:, jnp.argmax(switches.sum(axis=0) <= most)]
    times = jnp.nonzero(chosen, size=capacity, fill_value=-1)[0]
    return jnp.where(times >= 0, (times + 1) / _CELLS, jnp.inf)


def _quantile_rounding(integral: Array, first: Array, most: Array, capacity: int, index: Array) -> Array:
    """Put each arc in the middle of its own part of the integral. The parts are equal for the first starts."""
    arcs, count = np.arange(capacity // 2 + 1), (most + 1 + first) // 2
    sizes = jnp.where(arcs < count, jnp.where(index < 4, 1, 0.2 + (index * GOLDEN * (arcs + 1) ** 2) % 1), 0)
    lengths = integral[-1] * sizes / jnp.maximum(sizes.sum(), 0.2)
    middles = jnp.interp(jnp.cumsum(lengths) - lengths / 2, integral, jnp.linspace(0, 1, _CELLS + 1))
    lengths *= jnp.where(index < 4, 1, _SHRUNK)
    opens = jnp.where((arcs == count - 1) & ((first + most) % 2 == 1), 1 - lengths, middles - lengths / 2)
    opens = jnp.where((arcs == 0) & first, 0, opens)
    times = jnp.roll(jnp.stack([opens, opens + lengths], axis=1).ravel(), -1 * first)[:capacity]
    return jnp.sort(jnp.where(np.arange(capacity) < most, times, jnp.inf))


@kernel
def first_switches(nodes: Array, shares: Array, most: Array, index: Array, capacity: Array) -> tuple[Array, Array]:
    """Return rounding number `index` of each column of `shares`: at `most` so many times, and whether it begins on.

    `capacity` has an entry for each time that is returned.
    """

    def of_control(share: Array, number: Array) -> tuple[Array, Array]:
        integral = jnp.append(0, jnp.cumsum(share * jnp.diff(nodes)))
        integral = jnp.interp(jnp.linspace(0, 1, _CELLS + 1), nodes, integral)
        first = (integral[1] * _CELLS > 0.5) ^ (index % 2 == 1)
        given = integral, first, most, capacity.size
        times = jnp.where(index < 2, _sum_up_rounding(*given), _quantile_rounding(*given, index))
        # No two controls, and no round number, share a time.
        return times - 0.1 * ((number + 1) * GOLDEN % 1) / _CELLS, first.astype(float)

    return jax.vmap(of_control, (1, 0))(shares, jnp.arange(shares.shape[1]))
