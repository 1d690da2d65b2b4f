"""A claimed formula for R0 beside the computed value."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.claims import Claims
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.readings import values_at
from ecojax.runtime.kernels import kernel
from ecojax.steady.examination import field_of, is_unsteady
from ecojax.steady.field import Field
from ecojax.steady.next_generation import reproduction
from ecojax.tracing.stamps import Stamp
from ecojax.verification.judge import Convention, agrees, residuals
from ecojax.verification.measure import Reading
from ecojax.verification.points import Points

_MOST_SUMMED = 16


@kernel
def _read(field: Field, claims: Claims, _: Stamp, points: dict[str, Array]) -> Reading:
    def read(values: dict[str, Array]) -> Reading:
        varied = field.varied(**values)
        truth = jnp.where(is_unsteady(varied), jnp.nan, reproduction(varied).R0)
        return Reading(claims.R0(values_at(varied.problem, field.problem.start)), truth)  # type: ignore[misc]

    return jax.lax.map(read, points)


def _populations(field: Field, initial: dict[str, float], parameters: dict[str, float]) -> dict[str, tuple[str, ...]]:
    """The parameters that equal a sum of initial values, as N does S + I, with the states in that sum."""
    names = [name for name, value in initial.items() if value > 0][:_MOST_SUMMED]
    sums = [
        (sum(initial[name] for name in group), group)
        for size in range(len(names), 0, -1)
        for group in itertools.combinations(names, size)
        if not set(group) <= set(field.infected)
    ]
    found: dict[str, tuple[str, ...]] = {}
    for name, value in parameters.items():
        taken = {state for group in found.values() for state in group}
        groups = (group for total, group in sums if abs(total - value) <= 1e-12 * total and taken.isdisjoint(group))
        if group := next(groups, ()):
            found[name] = group
    return found


def read_reproduction(problem: Problem, claims: Claims, stamp: Stamp, sample: Points) -> tuple[Reading, Points, str]:
    """The reading, its points, and what it had to assume.

    The points are near the problem's own parameters, since further off another disease-free state may be the
    stable one. A formula may take N for the size of the population, though the initial values do not follow N.
    """
    try:
        field = field_of(problem, False, "R0")
    except InputError as error:
        raise InputError(f"{error} To check the other claims, leave out that on R0.") from None
    near = {name: v[0] + 0.1 * (v - v[0]) * (np.abs(v - v[0]) <= np.abs(v[0])) for name, v in sample.parameters.items()}
    initial = {name: float(value) for name, value in vars(problem.initial).items() if getattr(value, "ndim", 1) == 0}
    fixed = {name: np.full(sample.t.size, value) for name, value in initial.items()}
    sample = sample._replace(parameters=near)
    reading = _read(field, claims, stamp, near | fixed or {"start": 0 * sample.t + problem.start})
    if agrees(residuals(reading, Convention(), None)):
        return reading, sample, ""
    own = {name: float(values[0]) for name, values in near.items() if values.ndim == 1}
    # A rate can equal a total by chance, as 1 does where the states are shares. So each is tried alone, too.
    together = _populations(field, initial, own)
    alone = [_populations(field, initial, {name: value}) for name, value in own.items()]
    for populations in filter(None, [together, *alone]):
        scaled = {state: initial[state] * near[k] / own[k] for k, group in populations.items() for state in group}
        other = _read(field, claims, stamp, near | fixed | scaled)
        if agrees(residuals(other, Convention(), None)):
            sums = ", ".join(f"{name} = {' + '.join(group)}" for name, group in populations.items())
            return other, sample, f"taking {sums} at the start"
    return reading, sample, ""
