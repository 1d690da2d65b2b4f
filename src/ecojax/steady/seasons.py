"""The periods of a model's seasons, read from its traced rates; and whether it does repeat."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range, resolve
from ecojax.core.roster import shaped
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.runtime.precision import epsilon, is_single
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import system_of
from ecojax.tracing.program import Operation

SAMPLED_TIMES = 200
# How far the argument of each function moves before it repeats. That of a remainder is its divisor.
_TURNS = dict(sin=2 * np.pi, cos=2 * np.pi, tan=np.pi, floor=1, ceil=1, round=1, rem=None)
# The multiples of the horizon within which brief events are sought, and in how many steps beyond the first.
_FURTHER, _STEPS_BEYOND = 1e4 ** np.arange(3), 2000
Term = Callable[[Array], Array]
"""A vector that depends on the time."""


def span_of(problem: Problem) -> ArrayLike:
    return 1.0 if problem.horizon is None else horizon_range(problem)[1]


def without_costs(problem: Problem) -> Problem:
    """Return it with nothing but its dynamics, and with one horizon."""
    pulses = tuple(with_fields(pulse, cost=None) for pulse in problem.pulses if pulse.change)
    bare = with_fields(problem, running_cost=None, terminal_cost=None, constraints=(), periods=None)
    return with_fields(bare, pulses=pulses, horizon=span_of(problem))


def seasons_of(problem: Problem) -> Array:
    """Return the period that is given; or else that of each sine, remainder and rounding of the time in the model."""
    if problem.period is not None:
        return jnp.asarray(shaped("The period", resolve(problem, problem.period), ()), dtype=float)[None]
    switches = switches_of(bare := without_costs(problem), None)
    numbers, program = jax.tree.leaves(bare), switches.program

    def period(operation: Operation) -> Array:
        start = jnp.asarray(problem.start, dtype=float)
        values, slopes = jax.jvp(lambda t: program.run([*numbers, t], operation.inputs), (start,), (1 + 0 * start,))
        return jnp.ravel(jnp.abs((_TURNS[operation.name] or values[1]) / slopes[0]))

    periods = jnp.concatenate([jnp.zeros(0), *map(period, switches.of_the_time_alone(_TURNS))])
    # A frequency of 0 sets no period.
    is_set = jnp.isfinite(periods) & (periods > 0)
    return (
        jnp.where(is_set, periods, jnp.where(is_set.any(), periods[jnp.argmax(is_set)], 1)) if periods.size else periods
    )


def holds_somewhere(problem: Problem, holds: Callable[[Array], Array]) -> Array:
    """Return whether a test of the time since the start holds after some breakpoint, or along some sharp feature.

    The long run does not end at the horizon, so it looks over ever longer times, each at its own resolution.
    """
    bare = without_costs(jax.lax.stop_gradient(problem))

    def within(span: Array) -> Array:
        system, end = system_of(with_fields(bare, horizon=span)), bare.start + span
        breakpoints, reach = system.breakpoints, system.reach
        if breakpoints is None and reach is None:
            return jnp.array(False)

        def look_further(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, _, count = carry
            later = jnp.minimum(end, t + (jnp.inf if reach is None else reach(t)))
            if breakpoints is not None:
                later = jnp.minimum(later, breakpoints.find(t, later) + breakpoints.margin)
            return jax.lax.stop_gradient((later, holds((t + later) / 2 - bare.start), count + 1))

        most = jnp.where(span > bare.horizon, _STEPS_BEYOND, MOST_BREAKPOINTS)
        first = jnp.asarray(bare.start, dtype=float), jnp.array(False), jnp.array(0)
        return jax.lax.while_loop(lambda c: (c[0] < end) & ~c[1] & (c[2] < most), look_further, first)[1]

    return jax.lax.map(within, bare.horizon * _FURTHER[_FURTHER * epsilon() < 1e-6]).any()


def _differ(term: Term, times: Array, later: Array) -> Array:
    now, then = jax.vmap(jax.vmap(term))(jnp.stack([times, times + later]))
    return jnp.any(jnp.abs(then - now) > epsilon() ** 0.5 * jnp.abs(now).max(axis=0))


def differs_in_later_periods(
    problem: Problem, term: Term, period: Array, times: Callable[[np.ndarray], Array]
) -> Array:
    """Return whether a term does, at the `times` of some shares of the first. Some lie far beyond the horizon."""
    random = np.random.default_rng(0)
    turns = jnp.floor(random.uniform(size=SAMPLED_TIMES) * span_of(problem) / period) + 1
    later = period * jnp.concatenate([turns, np.arange(1, SAMPLED_TIMES), 3 * 2 ** np.arange(6, 12) + 1])
    return _differ(term, times(random.uniform(size=later.size)), later)


def is_not_periodic(problem: Problem, rates: Term, period: Array) -> Array:
    """Return whether rates differ a period later: at sampled times, or in any brief event."""
    shares = np.random.default_rng(1).uniform(size=SAMPLED_TIMES)
    rounding = epsilon() ** 0.5 * jnp.abs(jax.vmap(rates)(problem.start + shares * period)).max(axis=0)

    def differs(offset: Array) -> Array:
        now, then = jax.vmap(rates)(problem.start + offset + period * np.arange(2))
        return jnp.any(jnp.abs(then - now) > rounding + epsilon() ** 0.5 * jnp.abs(now))

    is_sampled = differs_in_later_periods(problem, rates, period, lambda shares: problem.start + shares * period)
    return jnp.isnan(period) | is_sampled | holds_somewhere(problem, differs)


def require_digits_for_seasons(what: str) -> None:
    """Refuse float32, in which the times of later periods are too rounded to tell whether a model repeats."""
    if is_single():
        raise InputError(f"{what} of a model that depends on time needs float64. Unset JAX_ENABLE_X64.")


def why_not_periodic(problem: Problem, period: float | None) -> str:
    """Return the rest of a sentence that begins with what was asked for."""
    if period is None:
        trouble = "depends on time, with no period that can be read from it"
    else:
        trouble = "does not repeat" + f" every {period:.9g}" * bool(np.isfinite(period))
    remedy = (
        "Correct the period, or what does not repeat, such as a table"
        if problem.period is not None
        else "If it has a period, give that under [problem]"
    )
    return (
        f"needs a model that is constant in time or that repeats, and this one {trouble}. {remedy} (period= in Python)."
    )
