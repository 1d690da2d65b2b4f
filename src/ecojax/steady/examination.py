"""From a problem to its field: whether it is constant in time or repeats, and the refusal of any other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.capabilities import AVERAGE, SEASONS, require
from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError, require_between, require_known
from ecojax.core.options import is_offered, option
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import horizon_range, resolve, states_of
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.runtime.kernels import compiled
from ecojax.runtime.precision import epsilon
from ecojax.steady.averaging import Mean, mean_over
from ecojax.steady.dependence import what_changes_read, without_counters
from ecojax.steady.field import Field, Kind, infected_states
from ecojax.steady.period import MOST_PULSES, changing_pulses, multiples_to_try, period_of
from ecojax.steady.seasons import (
    SAMPLED_TIMES,
    differs_in_later_periods,
    holds_somewhere,
    is_not_periodic,
    require_digits_for_seasons,
    seasons_of,
    span_of,
    why_not_periodic,
)
from ecojax.structure.lags import require_sound_lags
from ecojax.structure.roles import roles_of

# Jacobians are dense, and their eigenvalues cost the cube of this.
_MOST_STATES = 2500


def _probes(field: Field) -> Array:
    """Return some states, and the same with all as large as the largest, since a small one may hide a term."""
    x, scales = field.probes(1)[0], field.scales()
    return jnp.stack([x, x * scales.max() / scales])


def _varies_in_time(field: Field) -> Array:
    shares = np.concatenate([[0], np.random.default_rng(0).uniform(size=SAMPLED_TIMES), 1.37 * 2.0 ** np.arange(12)])
    offsets = span_of(field.problem) * shares

    def rates_at(offset: Array) -> Array:
        later, x = with_fields(field, mean=Mean.at(offset)), field.probes(1)[0]
        if not field.has_delays:
            return jax.vmap(later.rates)(_probes(field))
        # At rest, a term such as m(t) * (x(t - tau) - x) would hide its forcing.
        earlier = field.probes(2)[1] / (1 + jnp.sum(field.lags()[:, None] > 1.001 * field.lags(), axis=1))[:, None]
        return later.rates_after(x, jax.vmap(field.past_at)(earlier))

    def differ(rates: Array) -> Array:
        return jnp.any(jnp.abs(rates - sampled[0]) > 100 * epsilon() * jnp.abs(sampled[0]))

    sampled = jax.vmap(rates_at)(offsets)
    return differ(sampled) | holds_somewhere(field.problem, lambda offset: differ(rates_at(offset)))


def _fails_to_repeat(field: Field) -> Array:
    (begin, length, *timings), problem, x = field.period(), field.problem, _probes(field)

    def jumps_differ(pulse: int, every: Array, count: Array, delay: Array) -> Array:
        def times(shares: np.ndarray) -> Array:
            return begin + delay + every * jnp.floor(shares * count)

        def jumps(t: Array) -> Array:
            return jax.vmap(lambda x: field.mean_jump(x, pulse, t[None]))(x).ravel()

        return differs_in_later_periods(problem, jumps, length, times)

    def rates(t: Array) -> Array:
        return jax.vmap(field.mean_rates, (0, None))(x, t[None]).ravel()

    found = [jnp.isnan(length), *(jumps_differ(i, *own) for i, own in enumerate(zip(*timings, strict=True)))]
    return jnp.stack([*found, is_not_periodic(problem, rates, length)]).any()


def reads_the_time(problem: Problem) -> bool:
    return any(reads.time for reads in what_changes_read(problem).values())


@compiled
def is_unsteady(field: Field) -> Array:
    """Return whether a map differs from one period to another, or any other field from one time to another."""
    field = jax.lax.stop_gradient(field)
    if field.mean.is_average or not (field.has_delays or reads_the_time(field.problem)):
        return jnp.isnan(field.period().length) if field.is_map else jnp.array(False)
    return _fails_to_repeat(field) if field.is_map else _varies_in_time(field)


class _Findings(NamedTuple):
    """A field with no problem, which is a map if it has a period; and whether its rates ever change."""

    blank: Field
    length: Array | None
    varies: Array
    is_unsteady: Array


@compiled
def _examine(problem: Problem) -> _Findings:
    model, infected = problem.model, infected_states(problem)
    require_known("infected state", infected, model.states)
    is_forced = reads_the_time(problem)
    has_period = bool(changing_pulses(problem) or (is_forced and not has_delays(problem) and seasons_of(problem).size))
    kind: Kind = "ode" if not has_period else "discrete" if roles_of(problem).is_discrete else "periodic"
    field = Field(problem, Mean.at(0.0), 1.0, model.states, infected, kind)
    if changing_pulses(problem):
        # This is what says so if a pulse returns the wrong thing.
        jax.eval_shape(field.after_first_pulses, field.initial())
    field = with_fields(field, names=without_counters(problem))
    multiples = multiples_to_try(problem) if has_period and is_forced else jnp.ones(1)
    fails = jax.lax.map(lambda multiple: is_unsteady(with_fields(field, multiple=multiple)), multiples)
    field = with_fields(field, multiple=jax.lax.stop_gradient(multiples[jnp.argmin(fails.at[-1].set(False))]))
    is_seasonal = has_period and not changing_pulses(problem)
    varies = is_unsteady(with_fields(field, kind="ode")) if is_seasonal else fails[0] | has_period
    length = field.period().length if has_period else None
    return _Findings(with_fields(field, problem=None, mean=None), length, varies, fails.all())


def _why_unsteady(problem: Problem, length: float | None) -> str:
    if not changing_pulses(problem):
        instead = f" Or take its mean over some time, with {option('average')}." * is_offered("average")
        return why_not_periodic(problem, length) + instead
    if np.isnan(period_of(problem).length):
        periods = ", ".join(f"{float(resolve(problem, pulse.every)):.9g}" for pulse in changing_pulses(problem))
        return (
            f"needs pulses with a common period, and the periods {periods} have none within {MOST_PULSES} pulses. "
            "Make each a simple multiple of one, as in every = T and every = 2*T."
        )
    return (
        f"needs a model that repeats with its pulses, and this one depends on time in another way. Make its rates "
        f"constant, or give them a period that they share within {MOST_PULSES} pulses."
    )


def require_steady(field: Field, what: str) -> None:
    """Refuse a field whose values have been changed so that it no longer repeats, or is no longer constant."""
    require_sound_lags(field.problem)
    if is_unsteady(field):
        raise InputError(f"{what} {_why_unsteady(field.problem, length_of_period(field))}")


@compiled
def _length(field: Field) -> Array:
    return field.period().length


def length_of_period(field: Field) -> float | None:
    return float(_length(field)) if field.is_map else None


def _mean_for(problem: Problem, average: bool | float, found: _Findings, what: str) -> Mean:
    if average is True:
        return mean_over(problem, horizon_range(problem)[1])
    span = require_between("average", average, 1e-300, 1e300)
    if found.length is not None and not is_traced(found) and found.varies and not found.is_unsteady:
        turns = span / float(found.length)
        if not abs(turns - round(turns)) < 1e-4 * turns:
            raise InputError(
                f"{what} takes an average over whole periods, and this model repeats every {found.length:.9g}, not "
                f"{span:g}. Give that; or leave out the average, for the seasonal model itself."
            )
    return mean_over(problem, span)


def field_of(problem: Problem, average: bool | float, what: str) -> Field:
    """Return the field of all states but the counters, for the verb `what`.

    `average` is True for the mean over the horizon, or a length of time. A problem with traced values cannot be refused
    here, so its caller must heed `is_unsteady`.
    """
    require_problem(problem, what, horizon=average is True)
    require(problem, what, {AVERAGE: average is not False})
    if (size := states_of(problem).size) > _MOST_STATES:
        raise InputError(f"{what} takes at most {_MOST_STATES} states, and this model has {size}. Use fewer groups.")
    problem = untitled(problem)
    require_sound_lags(problem)
    found = _examine(problem)
    field = with_fields(found.blank, problem=problem, mean=Mean.at(0.0))
    if average is not False:
        return with_fields(field, kind="ode", mean=_mean_for(problem, average, found, what))
    if reads_the_time(problem) and not changing_pulses(problem) and (is_traced(found) or found.varies):
        require_digits_for_seasons(what)
    if is_traced(found):
        return field
    if not found.varies:
        return with_fields(field, kind="ode")
    if found.is_unsteady:
        require(problem, what, {SEASONS: True})
        raise InputError(f"{what} {_why_unsteady(problem, None if found.length is None else float(found.length))}")
    return field
