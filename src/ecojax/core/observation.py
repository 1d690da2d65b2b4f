"""What a column of data measures, and how it scatters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, get_args

from jax.typing import ArrayLike

from ecojax.core.errors import InputError, require_known

Errors = Literal["normal", "lognormal", "poisson", "negative-binomial"]
Kind = Literal["value", "incidence", "cumulative"]
Quantity = str | Callable[..., ArrayLike]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observation:
    """What one column of data measures, for `fit`. Give one of `value`, `incidence` and `cumulative`.

    Each is a state, an expression in the problem's names, or a function `(t, x, u, p)`. An expression with a free
    index, such as `"n[flask]"`, takes the rows of each group by the column that is named like that index.

    Args:
        value: a quantity that is measured at each time.
        incidence: a rate, which the column counts over each period.
        cumulative: a rate, of which the column is the running total. It is fitted by its increments.
        errors: how the data scatter: "normal", "lognormal", "poisson" or "negative-binomial".
        scatter: the parameter that holds their standard deviation, that of their logarithm, or the negative
            binomial's k. Without one, that is estimated for this column.
    """

    value: Quantity | None = None
    incidence: Quantity | None = None
    cumulative: Quantity | None = None
    errors: Errors = "normal"
    scatter: str | None = None

    def __post_init__(self) -> None:
        given = [quantity for kind in get_args(Kind) if (quantity := getattr(self, kind)) is not None]
        if len(given) != 1 or not (isinstance(given[0], str) or callable(given[0])):
            raise InputError('An observation needs one of value, incidence and cumulative, as in value = "I".')
        require_known("error model", [self.errors], get_args(Errors))
        if self.errors == "poisson" and self.scatter is not None:
            raise InputError("Poisson errors have no scatter of their own. Remove it, or use negative-binomial.")

    @property
    def _kind(self) -> Kind:
        return next(kind for kind in get_args(Kind) if getattr(self, kind) is not None)

    @property
    def _quantity(self) -> Quantity:
        return getattr(self, self._kind)


def as_observations(given: object) -> tuple[tuple[str, Observation], ...]:
    if not (isinstance(given, Mapping) and all(isinstance(one, Observation) for one in given.values())):
        raise InputError('observations must be a dict by column, as in dict(cases=ecojax.Observation(value="I")).')
    return tuple((str(column), one) for column, one in given.items())


def as_priors(given: object) -> tuple[tuple[str, str], ...]:
    if not (isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values())):
        raise InputError('Each prior is a distribution in quotes, as in beta = "lognormal(0, 1)".')
    return tuple(given.items())
