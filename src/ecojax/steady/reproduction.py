"""The verbs `reproduction_number` and `growth_rate`."""

import warnings
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem, require_problem
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.simulation.trajectory import on_host
from ecojax.steady.demography import growth, net_reproduction, population_of
from ecojax.steady.examination import field_of, is_unsteady, reads_the_time
from ecojax.steady.next_generation import NO_HOSTS, reproduction, why_undefined
from ecojax.structure.noise import ignoring_noise
from ecojax.systems.choose import is_age_structured


def _unless(is_unsteady: Array | bool, value: Array, what: str) -> Array:
    """With traced values, a model can be refused only as the code runs."""
    message = f"{what} needs a model that is constant in time or that repeats, and at these values this one does not."
    return eqx.error_if(value, is_unsteady, message) if is_traced(is_unsteady) else value


def reproduction_number(problem: Problem, *, average: bool | float = False) -> Any:
    """R0, by the next-generation matrix at the disease-free state that is stable without infection.

    It composes with `jit`, `vmap` and `grad`. Controls are at 0 unless they are held constant. If
    there are several such states it is the largest, and `equilibria` gives each. Of a continuum, it is
    the one where those infected at the start are susceptible again. For an age-structured model it is
    the net reproduction number, read as in `growth_rate`. With seasons or pulses it is the number by which new
    infections must be divided for the disease-free orbit to have the multiplier 1. With delays, a delayed copy of the
    new infections counts with them, as when it ends a latent period.

    Args:
        problem: one whose model declares its `infections`.
        average: as in `equilibria`.
    """
    problem = ignoring_noise(problem, "R0")
    require_problem(problem, "R0", horizon=False)
    if is_age_structured(problem):
        population = population_of(untitled(problem), "R0")
        return _unless(population.is_unsteady, on_host(net_reproduction(population)), "R0")
    field = field_of(problem, average, "R0")
    found = on_host(reproduction(field))
    if is_traced(found.R0) and (field.is_map or reads_the_time(field.problem)):
        return _unless(is_unsteady(field), found.R0, "R0")
    if not is_traced(found.R0):
        if reason := why_undefined(field, found):
            raise InputError(reason)
        if found.R0 == 0 and not found.state.any():
            warnings.warn(NO_HOSTS, stacklevel=2)
        if found.is_one_of_several:
            least = np.nanmin(found.numbers)
            warnings.warn(
                f"Several disease-free states are stable, with R0 from {least:.6g} to {found.R0:.6g}.",
                stacklevel=2,
            )
    return found.R0


def growth_rate(problem: Problem) -> Any:
    """The long-run growth rate of a sparse age-structured population. It is differentiable.

    The vital rates must be constant in time, or seasonal. The controls are at 0 unless they are held constant, and the
    coupled states are at their initial values: `growth_rate(problem.replace(c0=0.5))` gives it at
    another sterilant level.
    """
    problem = ignoring_noise(problem, "growth_rate")
    require_problem(problem, "growth_rate", horizon=False)
    if not is_age_structured(problem):
        raise InputError("growth_rate applies to age-structured models. For an ODE model see equilibria.")
    population = population_of(untitled(problem), "The growth rate")
    return _unless(population.is_unsteady, on_host(growth(population)), "The growth rate")
