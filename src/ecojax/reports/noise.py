"""The sections of a report that differ for a model with noise."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

from ecojax.core.errors import InputError
from ecojax.core.noise import WHITE
from ecojax.core.problem import Problem
from ecojax.core.readings import has_cost
from ecojax.feedback.policy import policy
from ecojax.optimization.solve import solve_to_the_end
from ecojax.reports.page import Block, figure, table, text
from ecojax.simulation.noisy.paths import Paths
from ecojax.simulation.simulate import simulate


def definitions(problem: Problem) -> Iterator[Block]:
    """Say what each random quantity in the equations is."""
    for name, kind in problem.noise.items():
        each = ", independently for each group" * (name in problem.dims)
        if kind == WHITE:
            yield text(f"{name} is white noise{each}: the rate of a Wiener process, in Ito's sense.")
        else:
            yield text(f"{name} is drawn afresh from {kind} at each pulse{each}, after its amounts are decided.")


class NoisySections:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.has_choice = bool(problem.bounds or problem.choose) and has_cost(problem)

    @functools.cached_property
    def paths(self) -> Paths:
        verb: Callable[..., Any] = solve_to_the_end if self.has_choice else simulate
        return cast(Paths, verb(self.problem, tolerance=self.tolerance))

    def summary(self) -> Iterator[Block]:
        try:
            found = self.paths
        except InputError as refusal:
            if not self.has_choice:
                raise
            yield text(f"No schedule can be recommended. {refusal}")
            self.has_choice, found = False, simulate(self.problem, tolerance=self.tolerance)
        what = "the best fixed schedule, on paths that it was not optimised on" if self.has_choice else "no control"
        yield text(f"The model has noise, so its results are means over many paths. These are for {what}.")
        yield table([], found._rows(), "paths")
        yield figure(found.plot(), "The mean of each state, with the range of nine paths in ten.", "paths")

    def rule(self) -> Iterator[Block]:
        found = policy(self.problem, tolerance=self.tolerance)
        yield text("A rule sets the controls from the states as they are seen, and so can respond to the noise.")
        yield table([], found._rows(), "rule")
        yield figure(found.plot(), "The best rule, and where the paths go under it.", "rule")
        yield figure(found.plot_paths(), "The states and controls under the rule.", "paths-under-the-rule")
