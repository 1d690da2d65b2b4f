"""Hand-derived results, stated so that they can be checked."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
from jax.typing import ArrayLike

from ecojax.core.copies import picklable
from ecojax.core.errors import InputError

Functions = Mapping[str, Callable[..., Any]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Claims:
    """What a manuscript says about a problem. Every part is optional.

    In each function `q` holds the costates under their own names, and `p` the parameters. For an
    age-structured model the state "density" has a costate too. If that is `q1`, then `q.q1_0` is its
    value at age 0, and its equation gives dq1/dt + dq1/da. With delays, a costate equation or a law may read
    any of its arguments at another time, as in `q(t + p.tau).q1` or `x(t - p.tau).prey`.

    Args:
        costates: for each state, the name of its costate.
        adjoint: for each costate, its rate of change as a function `(t, x, u, q, p)`. In discrete time, with one
            pulse and no running cost, it is the recursion instead, as in `jumps`.
        jumps: for each costate, its value just before a pulse as a function `(t, x, u, q, p)` of the states just
            before and the costates just after. With several pulses, one such dict under the name of each. For a
            threshold in the rates or the cost, one under its condition, as in `{"x > c": dict(q=...)}`.
        transversality: for each costate, its final value as a function `(t, x, p)`.
        controls: for each control, its unclipped law as a function `(t, x, u, q, p)`. For the amount of a pulse the
            arguments are as in `jumps`.
        equilibria: by name, a function of `p` that returns every state in a dict, at zero control.
        jacobian: for each `(row state, column state)`, the entry as a function `(t, x, u, p)`.
        R0: the basic reproduction number as a function of `p`.
        arbitrary: names in `p` that the claims use and the problem does not define. They get random values.
            `nu_1` is the multiplier of the first constraint, whose quantity then joins H or the terminal cost. Those
            of the pulses with a condition are numbered on from the constraints', and the next serves all thresholds.
    """

    costates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    adjoint: Functions = dataclasses.field(default_factory=dict)
    jumps: Functions | Mapping[str, Functions] = dataclasses.field(default_factory=dict)
    transversality: Functions = dataclasses.field(default_factory=dict)
    controls: Functions = dataclasses.field(default_factory=dict)
    equilibria: Functions = dataclasses.field(default_factory=dict)
    jacobian: Mapping[tuple[str, str], Callable[..., ArrayLike]] = dataclasses.field(default_factory=dict)
    R0: Callable[..., ArrayLike] | None = None
    arbitrary: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for part in ("adjoint", "transversality", "controls", "equilibria", "jacobian"):
            if not _are_functions(getattr(self, part)):
                raise InputError(f"In Claims, {part} must be a dict with one function for each equation.")
        by_pulse = isinstance(self.jumps, Mapping) and all(map(_are_functions, self.jumps.values()))
        if not (by_pulse or _are_functions(self.jumps)):
            raise InputError(
                "In Claims, jumps must be a dict of functions by costate, or one such dict for each pulse."
            )
        if len(set(self.costates.values())) < len(self.costates):
            raise InputError("In Claims, two states have a costate of the same name.")

    def __reduce__(self) -> tuple[object, ...]:
        return _claims_from, (picklable(vars(self)),)


def _are_functions(given: object) -> bool:
    return isinstance(given, Mapping) and all(map(callable, given.values()))


def _claims_from(parts: dict[str, Any]) -> Claims:
    return Claims(**parts)


def multiplier_names(count: int, taken: Collection[str]) -> list[str]:
    """Return unused names for `count` multipliers, and one more for the thresholds in the rates or the cost."""
    stem = "nu"
    while any(f"{stem}_{k + 1}" in taken for k in range(count)):
        stem += "_c"
    names = [f"{stem}_{k + 1}" for k in range(count + 1)]
    while names[-1] in taken:
        names[-1] += "_c"
    return names
