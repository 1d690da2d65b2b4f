"""The net reproduction number and the growth rate of a sparse age-structured population.

With constant rates they are Euler and Lotka's. With seasons they come from the matrix of the offspring that those born
in each part of the period have in each other part (Bacaër and Guernaoui 2006).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from ecojax.core.cells import with_cells
from ecojax.core.errors import InputError
from ecojax.core.model import at_time
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls
from ecojax.core.values import is_traced
from ecojax.runtime.kernels import compiled, remembered
from ecojax.runtime.precision import GOLDEN, epsilon, smallest_normal
from ecojax.runtime.reverse import change, first_order, once_differentiable
from ecojax.steady.averaging import Mean, mean_over
from ecojax.steady.period import counts_in_common
from ecojax.steady.seasons import is_not_periodic, require_digits_for_seasons, seasons_of, span_of, why_not_periodic
from ecojax.systems.age import FIRST_ONLY_IN_AGE, AgeSystem, max_age, with_ages_apart
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import inputs_read

_CELLS, _SEASONAL_CELLS, _SAMPLED_CELLS = 20_000, 4096, 64
_PHASES = 360
_SQUARINGS = 14


def _vital_rates(problem: Problem, t: Array, cells: int) -> Array:
    """Return a row of mortalities and one of fertilities, at the middles of so many age cells."""
    system = AgeSystem(problem := with_ages_apart(with_cells(problem, cells), None)[0])
    y = system.initial()
    x = system.view(problem.start, jnp.where(jnp.arange(y.size) < system.cohorts, 0, y), now=t)
    parts = system.parts(problem.start, now=t)
    model: Any = at_time(problem.model, t)
    given = x.ages, t, x, system.named_controls(constant_controls(problem))
    rates = jnp.stack([parts.means(name, getattr(model, name)(*given))[1:] for name in ("mortality", "fertility")])
    return first_order(FIRST_ONLY_IN_AGE, rates) if system.jumps else rates


def _offspring(problem: Problem, rates: Array) -> tuple[Array, Array]:
    """Return the ages, and the offspring that a newborn can expect around each, from its rates along the last axis."""
    width = max_age(problem) / rates.shape[-1]
    hazard = width * rates[0]
    return width * (np.arange(rates.shape[-1]) + 0.5), width * rates[1] * jnp.exp(hazard / 2 - jnp.cumsum(hazard, -1))


def _generations(problem: Problem, mean: Mean) -> Callable[[Array], Array]:
    """Return the matrix of offspring by phase, as a function of the rate at which they are discounted by their age."""
    timed, phases = (
        mean.as_timed(problem),
        jnp.floor(mean.offsets / mean.span * _PHASES).astype(int).clip(0, _PHASES - 1),
    )
    sampled = jax.vmap(lambda offset: _vital_rates(timed, problem.start + offset, _SEASONAL_CELLS))(mean.offsets)
    table = _PHASES * jax.ops.segment_sum(mean.weights[:, None, None] * sampled, phases, _PHASES)
    cells = np.arange(_SEASONAL_CELLS)
    # How many phases after its birth each cohort has each age, as a whole number and a share.
    lead = (cells + 0.5) * max_age(problem) / _SEASONAL_CELLS / mean.span * _PHASES
    whole = jnp.floor(jax.lax.stop_gradient(lead)).astype(int)
    shares = 1 - (lead - whole), lead - whole
    then = np.arange(_PHASES)[:, None] + whole
    rates = sum(share[:, None] * table[(then + k) % _PHASES, :, cells] for k, share in enumerate(shares))
    ages, offspring = _offspring(problem, jnp.moveaxis(rates, -1, 0))
    later = (np.arange(_PHASES) - np.arange(_PHASES)[:, None]) % _PHASES

    def matrix(rate: Array) -> Array:
        discounted = jnp.where(offspring > 0, offspring * jnp.exp(jnp.minimum(-rate * ages, 600)), 0)
        parts = (((share * discounted).T, (whole + k) % _PHASES) for k, share in enumerate(shares))
        return jnp.take_along_axis(sum(jax.ops.segment_sum(*part, _PHASES) for part in parts).T, later, axis=1)  # type: ignore[union-attr]

    return matrix


def _spectral_radius(matrix: Array) -> Array:
    """Return that of a non-negative matrix, with its first derivatives. Adding to its diagonal damps any cycling."""

    def squared(_: int, power: Array) -> Array:
        return (square := power @ power) / square.max()

    fixed = jax.lax.stop_gradient(matrix)
    fixed /= fixed.sum() / len(fixed) + smallest_normal()
    power = jax.lax.fori_loop(0, _SQUARINGS, squared, fixed + jnp.eye(len(fixed)) / 4)
    left, right = power.sum(axis=0), power.sum(axis=1)
    return left @ matrix @ right / (left @ right)


class Population(NamedTuple):
    """A problem, with the times of one period if it has seasons; and whether it neither repeats nor is constant."""

    problem: Problem
    mean: Mean | None
    is_unsteady: Array | bool


@remembered
def _reads_the_time(problem: Problem) -> bool:
    trace = trace_of(lambda t, problem: _vital_rates(problem, t, _SAMPLED_CELLS), 0.0, problem)
    return any(0 in read for read in inputs_read(trace))


@compiled
def _examine(problem: Problem) -> tuple[Array, Array | None, Array]:
    """Return whether the rates vary, their period, and whether they fail to repeat with that."""

    def differ(period: Array) -> Array:
        return is_not_periodic(problem, lambda t: _vital_rates(problem, t, _SAMPLED_CELLS).ravel(), period)

    varies, seasons = differ(jnp.asarray(GOLDEN * span_of(problem) / 7)), seasons_of(problem)
    period = seasons[0] * jnp.nan_to_num(counts_in_common(seasons)[0], nan=1) if seasons.size else None
    return varies, period, varies if period is None else differ(period)


def population_of(problem: Problem, what: str) -> Population:
    if not _reads_the_time(problem):
        return Population(problem, None, False)
    require_digits_for_seasons(what)
    varies, period, is_unsteady = _examine(problem)
    if not is_traced(varies) and is_unsteady:
        raise InputError(f"{what} {why_not_periodic(problem, None if period is None else float(period))}")
    is_constant = period is None or not (is_traced(varies) or varies)
    return Population(problem, None if is_constant else mean_over(problem, period), is_unsteady)  # type: ignore[arg-type]


@compiled
def net_reproduction(population: Population) -> Array:
    problem, mean, is_unsteady = population
    if mean is None:
        number = jnp.sum(_offspring(problem, _vital_rates(problem, problem.start, _CELLS))[1])
    else:
        number = once_differentiable(_spectral_radius)(_generations(problem, mean)(jnp.zeros(())))
    return number * jnp.where(is_unsteady, jnp.nan, 1)


def _root(function: Callable[[Array], Array]) -> Array:
    """The logarithm of the discounted offspring is convex and falls, so Newton's method cannot miss its root."""
    solver: Any = optx.Newton(rtol=epsilon() ** 0.6, atol=epsilon() ** 0.6)
    root: Any = optx.root_find(lambda rate, _: function(rate), solver, jnp.zeros(()), throw=False)
    return jnp.where(root.result == optx.RESULTS.successful, root.value, jnp.nan)


@once_differentiable
def _seasonal_growth(given: tuple[Problem, Mean]) -> Array:
    def logarithm(matrix: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda rate: jnp.log(_spectral_radius(matrix(rate)))

    fixed = logarithm(_generations(*jax.lax.stop_gradient(given)))
    rate = jax.lax.stop_gradient(_root(fixed))
    slope = jax.jvp(fixed, (rate,), (jnp.ones(()),))[1]
    moved = rate - change(logarithm(_generations(*given))(rate)) / slope
    return jnp.where(jnp.isneginf(fixed(jnp.zeros(()))), -jnp.inf, moved)


@compiled
def growth(population: Population) -> Array:
    problem, mean, is_unsteady = population
    if mean is None:
        ages, offspring = _offspring(problem, _vital_rates(problem, problem.start, _CELLS))
        rate = jnp.where(offspring.sum() == 0, -jnp.inf, _root(lambda r: jax.nn.logsumexp(-r * ages, b=offspring)))
    else:
        rate = _seasonal_growth((problem, mean))
    return rate * jnp.where(is_unsteady, jnp.nan, 1)
