"""What the library records of a paper."""

import dataclasses
from collections.abc import Callable, Mapping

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
