"""The verbs `reproduction_number` and `growth_rate`."""

import warnings
from typing import Any

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem, require_problem, untitled
from ecojax.core.values import is_traced
from ecojax.simulation.choose import is_age_structured
from ecojax.simulation.trajectory import on_host
from ecojax.steady.demography import euler_lotka, net_reproduction
from ecojax.steady.field import field_of
from ecojax.steady.next_generation import reproduction


def reproduction_number(problem: Problem, *, average: bool | float = False) -> Any:
    """R0, by the next-generation matrix at the disease-free state that is stable without infection.

    It composes with `jit`, `vmap` and `grad`. Controls are at 0 unless they are held constant. If
    there are several such states it is the largest, and `equilibria` gives each. Of a continuum, it is
    the one where those infected at the start are susceptible again. For an age-structured model it is
    the net reproduction number, read as in `growth_rate`.

    Args:
        problem: one whose model declares its `infections`.
        average: as in `equilibria`.
    """
    require_problem(problem, horizon=False)
    if is_age_structured(problem):
        return on_host(net_reproduction(untitled(problem)))
    found = on_host(reproduction(field_of(problem, average, "R0")))
    if not is_traced(found.R0):
        if np.isnan(found.R0):
            raise InputError("R0 is undefined: no disease-free equilibrium was found that is stable without infection.")
        if np.isinf(found.R0):
            raise InputError(
                "R0 is undefined: nobody ever leaves one of the infected states, or its rate has no derivative at "
                "zero. Leave an absorbing state out of the infections."
            )
        if found.is_one_of_several:
            least = np.nanmin(found.numbers)
            warnings.warn(
                f"Several disease-free states are stable, with R0 from {least:.6g} to {found.R0:.6g}.",
                stacklevel=2,
            )
    return found.R0


def growth_rate(problem: Problem) -> Any:
    """The Euler-Lotka growth rate of a sparse age-structured population. It is differentiable.

    Rates are read at the start time, with the controls at 0 unless they are held constant, and the
    coupled states at their initial values: `growth_rate(problem.replace(c0=0.5))` gives it at
    another sterilant level.
    """
    require_problem(problem, horizon=False)
    if not is_age_structured(problem):
        raise InputError("growth_rate applies to age-structured models. For an ODE model see equilibria.")
    return on_host(euler_lotka(untitled(problem)))
