"""What the library records of a paper."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from ecojax.core.named import Named
from ecojax.core.problem import Problem


@dataclasses.dataclass(frozen=True)
class Scenario:
    """One problem from a paper. `assumed` lists what the paper leaves open and this project chose."""

    summary: str
    assumed: str
    build: Callable[[], Problem]


@dataclasses.dataclass(frozen=True)
class Paper:
    citation: str
    meanings: Mapping[str, str]
    scenarios: Mapping[str, Scenario]


def in_symbols(formula: Callable[[Any], Any]) -> Callable[..., Any]:
    """A claim from a formula in one namespace `v`, which holds the time, states, controls, costates and parameters."""

    def claim(*arguments: Any) -> Any:
        names: dict[str, Any] = {}
        for argument in reversed(arguments):
            names.update(vars(argument) if isinstance(argument, Named) else {"t": argument})
        return formula(Named(names))

    return claim


def each_in_symbols(**formulas: Callable[[Any], Any]) -> dict[str, Callable[..., Any]]:
    return {name: in_symbols(formula) for name, formula in formulas.items()}


def zero_at_end(*costates: str) -> dict[str, Callable[..., Any]]:
    return dict.fromkeys(costates, lambda t, x, p: 0.0)
