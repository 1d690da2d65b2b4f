"""The random quantities of a problem. Each is a named value, which a run with noise sets as it goes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.model import with_parameters
from ecojax.core.named import Named

if TYPE_CHECKING:
    from ecojax.core.problem import Problem

WHITE = "white"


def as_noise(given: object, parameters: Collection[str]) -> tuple[tuple[str, str], ...]:
    """Check the `noise` argument against the names of the model's parameters."""
    if not (isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values())):
        raise InputError('Each noise is "white" or a distribution, in quotes, as in Z = "lognormal(0, 0.5)".')
    for name, text in given.items():
        if text.strip() == WHITE and name not in parameters:
            raise InputError(
                f"The rates must be able to read the white noise '{name}'. Give the model {name}: float = 0."
            )
    return tuple((name, text.strip()) for name, text in given.items())


def with_noise_at(problem: Problem, values: Mapping[str, object]) -> Problem:
    """Return the problem with some of its random quantities at these values. Nothing is checked."""
    values = vars(Named(values))
    weights = Named((name, values.get(name, weight)) for name, weight in vars(problem.weights).items())
    return with_fields(problem, model=with_parameters(problem.model, values), weights=weights)
