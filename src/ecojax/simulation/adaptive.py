"""Adaptive stepping of a diffrax solver over control intervals.

`diffeqsolve` checks its input with host callbacks, which keep it out of the compilation cache and
out of one CPU kernel. This loop has none. It is differentiable in forward mode only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.simulation.dynamics import Control, Watch
from ecojax.simulation.precision import epsilon

STEP_BUDGET = 20_000
_WATCHES_PER_INTERVAL = 4
_FEWEST_STEPS = 64


class Run(NamedTuple):
    values: Array
    peaks: Array
    reached: Array
    interval: Array
    t: Array
    y: Array
    h: Array
    budget: Array


def integrate_adaptively(
    solver: Any,
    term: Any,
    y0: Array,
    times: Array,
    count: Any,
    control: Callable[[Any], Control],
    rtol: Any,
    floor: Array,
    watch: Watch | None,
) -> Run:
    """The solution at `times[: count + 1]`. Later rows repeat the last; rows never reached are NaN."""
    times = jnp.asarray(times)
    span = jax.lax.stop_gradient(times[count] - times[0])
    shortest = 8 * epsilon() * jax.lax.stop_gradient(jnp.abs(times[0]) + span)

    def peaks(run: Run, t: Array, y: Array, k: Array) -> Array:
        return run.peaks if watch is None else jnp.maximum(run.peaks, watch(t, y, control(k)(t)))

    def attempt(run: Run) -> Run:
        k = run.interval
        end = times[k + 1]
        longest = span / _FEWEST_STEPS
        if watch is not None:
            longest = jnp.minimum(longest, (end - times[k]) / _WATCHES_PER_INTERVAL)
        h = jax.lax.stop_gradient(jnp.maximum(jnp.minimum(run.h, longest), shortest))
        t = jnp.where(run.t + 1.01 * h >= end, end, run.t + h)
        y, error, *_ = solver.step(term, run.t, t, run.y, control(k), None, False)
        ratios = jnp.abs(error) / (rtol * (jnp.maximum(jnp.abs(run.y), jnp.abs(y)) + floor))
        ratio = jax.lax.stop_gradient(jnp.max(jnp.where(jnp.isfinite(y + error), ratios, jnp.inf)))
        # No step can be short enough for a jump in the rate of a state that is still zero.
        accept = ratio <= jnp.where(h <= shortest, 1e4, 1.0)
        proposed = jax.lax.stop_gradient(t - run.t) * jnp.clip(0.9 * ratio**-0.2, 0.2, 10.0)
        return run._replace(
            peaks=jnp.where(accept, peaks(run, t, y, k), run.peaks),
            reached=(accept | (h > shortest)) & (run.budget > 0),
            t=jnp.where(accept, t, run.t),
            y=jnp.where(accept, y, run.y),
            h=jnp.where(accept & (t == end), jnp.maximum(proposed, run.h), proposed),
            budget=run.budget - 1,
        )

    def cross(run: Run) -> Run:
        k, values = run.interval, run.values
        run = run._replace(values=jnp.zeros(0), peaks=peaks(run, run.t, run.y, k))
        run = jax.lax.while_loop(lambda r: r.reached & (r.t < times[k + 1]), attempt, run)
        values = jax.lax.dynamic_update_index_in_dim(values, jnp.where(run.reached, run.y, jnp.nan), k + 1, 0)
        return run._replace(values=values, interval=k + run.reached)

    rows = jnp.arange(times.size)[:, None]
    none = jnp.zeros(0) if watch is None else jax.eval_shape(watch, times[0], y0, control(0)(times[0]))
    run = Run(
        values=jnp.where(rows == 0, y0, jnp.nan),
        peaks=jnp.full(none.shape, -jnp.inf),
        reached=jnp.array(True),
        interval=jnp.array(0),
        t=times[0],
        y=y0,
        h=span / 1000,
        budget=jnp.asarray(STEP_BUDGET + 8 * count),
    )
    run = jax.lax.while_loop(lambda r: r.reached & (r.interval < count), cross, run)
    return run._replace(values=jnp.where((rows > count) & run.reached, run.y, run.values))
