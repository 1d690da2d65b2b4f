"""What the reproduction of a paper collects."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from scipy.integrate import simpson

from ecojax.core.problem import Problem
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import solve_to_the_end
from ecojax.plots.courses import draw_alternatives
from ecojax.plots.look import Look


@dataclasses.dataclass
class Study:
    figures: dict[str, tuple[Any, str]] = dataclasses.field(default_factory=dict)
    tables: dict[str, Any] = dataclasses.field(default_factory=dict)
    claims: list[tuple[str, str, bool]] = dataclasses.field(default_factory=list)

    def figure(self, number: int, drawing: Any, caption: str) -> None:
        self.figures[f"figure-{number}"] = drawing, f"Figure {number}. {caption}"

    def lines(
        self,
        number: int,
        runs: Mapping[str, Any],
        quantities: Callable[[Any], Mapping[str, Any]],
        caption: str,
    ) -> None:
        self.figure(
            number,
            draw_alternatives({name: (run.time, quantities(run)) for name, run in runs.items()}, Look()),
            caption,
        )

    def claim(self, words: str, holds: Any, measure: str, *values: Any) -> None:
        self.claims.append((words, f"{measure}: {', '.join(f'{value:.5g}' for value in values)}", bool(holds)))


def converged(problem: Problem, **options: Any) -> Solution:
    best = solve_to_the_end(problem, **options)
    if not best.status.ok:
        raise RuntimeError(f"{problem.title} did not converge: {best.status.message}")
    return best


def area(run: Any, *names: str) -> float:
    """The integral over time of the sum of some states."""
    return float(simpson(sum(run.states[name] for name in names), x=run.time))
