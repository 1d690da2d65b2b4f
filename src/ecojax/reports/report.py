"""The verb `report`."""

import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import markupsafe
import sympy

from ecojax.analysis.compare import compare
from ecojax.analysis.sensitivity import sensitivity
from ecojax.core import progress
from ecojax.core.errors import InputError, require_between
from ecojax.core.problem import Problem, horizon_range, require_problem, resolve
from ecojax.core.storage import new_file, require_free
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import solve
from ecojax.papers.index import PAPERS, SCENARIOS
from ecojax.reports.page import Block, cell, figure, frame, render, table, text
from ecojax.simulation.choose import is_age_structured
from ecojax.simulation.simulate import simulate
from ecojax.simulation.xla import drafts
from ecojax.steady.equilibria import equilibria, notes_on
from ecojax.steady.reproduction import growth_rate, reproduction_number
from ecojax.verification.symbolic import Algebra
from ecojax.verification.verify import verify

_AGE_EQUATIONS = (
    "The density p(a, t) obeys dp/dt + dp/da = -mortality p, and p(0, t) is the integral of fertility times p. "
    "The model's own code gives the rates."
)


def _equation(left: str, right: Any) -> markupsafe.Markup:
    markup = markupsafe.Markup("<mtext>{}</mtext><mo>=</mo>").format(left)
    symbols = sympy.mathml(right, printer="presentation").replace("<mo>-</mo>", "<mo>&minus;</mo>")
    # Names have several letters, so a product needs a visible gap.
    return markup + markupsafe.Markup(symbols.replace("<mo>&InvisibleTimes;</mo>", '<mspace width="0.25em"></mspace>'))


class _Sections:
    """Each method yields a section's blocks, or raises an `InputError` that says why it does not apply."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        name = problem.title.split(":")[0]
        self.scenario, self.paper = SCENARIOS.get(name), PAPERS.get(name.split("/")[0])
        self.best: Solution | None = None

    def equations(self) -> Iterator[Block]:
        problem = self.problem
        if self.paper and self.scenario:
            yield text(f"From {self.paper.citation} Assumed here: {self.scenario.assumed or 'nothing'}.")
        if is_age_structured(problem):
            yield text(_AGE_EQUATIONS)
            return
        algebra = Algebra(problem)
        lines = [_equation(f"d{name}/dt", rate) for name, rate in algebra.rates.items()]
        costs = {"running cost": algebra.running, "terminal cost": algebra.terminal}
        yield Block("equations", lines + [_equation(name, cost) for name, cost in costs.items() if cost != 0])
        if problem.running_cost or problem.terminal_cost:
            yield text(f"The aim is to {problem.sense} the integral of the running cost, plus any terminal cost.")

    def values(self) -> Iterator[Block]:
        problem, meanings = self.problem, self.paper.meanings if self.paper else {}
        rows = [(k, "initial value", resolve(problem, problem.initial[k])) for k in problem.initial]
        rows += [
            (k, "control", " to ".join(cell(resolve(problem, end)) for end in problem.bounds[k]))
            for k in problem.bounds
        ]
        rows += [(k, "parameter", v) for k, v in vars(problem.values).items() if k not in problem.initial]
        yield table(
            ["name", "role", "value", "meaning"][: 3 + bool(meanings)],
            [(*r, meanings.get(r[0], ""))[: 3 + bool(meanings)] for r in rows],
        )
        if problem.horizon is not None:
            lengths = " to ".join(dict.fromkeys(map(cell, horizon_range(problem))))
            periods = "" if problem.periods is None else f" Controls are held over periods: {problem.periods}."
            yield text(f"Time starts at {cell(problem.start)} and runs for {lengths}.{periods}")
        if problem.constraints:
            limits = [
                (c.name, *(resolve(problem, v) for v in (c.at_least, c.at_most, c.equal_to)))
                for c in problem.constraints
            ]
            yield table(["constraint", "at least", "at most", "equal to"], limits)

    def steady_states(self) -> Iterator[Block]:
        if is_age_structured(self.problem):
            numbers = {"net reproduction number": reproduction_number, "Euler-Lotka growth rate": growth_rate}
            yield table([], [(name, function(self.problem)) for name, function in numbers.items()])
            return
        found = equilibria(self.problem)
        yield text("Found by a numerical search, with the controls at 0 unless they are held constant.")
        yield frame(found.to_pandas()) if found else text("No non-negative equilibrium was found.")
        yield from map(text, notes_on(found._field, found.caveat))

    def course(self) -> Iterator[Block]:
        if not (self.problem.bounds and (self.problem.running_cost or self.problem.terminal_cost)):
            run = simulate(self.problem)
            yield text(f"The problem has no control or no cost, so this is a simulation. {run.status.message}")
            yield figure(run.plot(), "The states over time.")
            return
        self.best = best = solve(self.problem, tolerance=self.tolerance)
        yield table([], [("status", f"{best.status}: {best.status.message}"), *best._summary()])
        yield figure(best.plot(), "The states with and without control, and the controls.")
        if best.status.ok and not is_age_structured(self.problem):
            evidence = best.pontryagin()
            yield text(f"Pontryagin's conditions {'hold' if evidence.holds else 'do not all hold'}:")
            yield table([], evidence._rows())

    def claims(self) -> Iterator[Block]:
        found = verify(self.problem)
        yield text(repr(found).split("\n  ")[0].replace("\n", " ") + f" {found.consequence}")
        yield table(
            ["claim", "holds", "residual", "note"],
            [(f"{v.kind} {v.name}", v.holds, f"{v.residual:.0e}", v.note) for v in found.claims],
        )
        if right := [verdict.correct for verdict in found.claims if verdict.correct]:
            yield text("The right equations:")
            yield Block("code", "\n\n".join(right))

    def _optimum(self) -> Solution:
        if self.best is None or not self.best.status.ok:
            raise InputError("It needs a converged optimum, and there is none.")
        return self.best

    def sensitivities(self) -> Iterator[Block]:
        found = sensitivity(self._optimum())
        yield figure(found.plot(), "The percentage change in the optimal cost for one percent in each value.")
        yield frame(found.to_pandas())

    def strategies(self) -> Iterator[Block]:
        found = compare(self._optimum().problem, tolerance=self.tolerance)
        yield frame(found.to_pandas())
        yield text(
            "ACER is spending per unit of burden averted; ICER is the same against the next cheaper efficient strategy."
        )
        yield figure(found.plot(), "Each strategy, and the least burden that each level of spending can reach.")

    def provenance(self) -> Iterator[Block]:
        packages = ("ecojax-control", "jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "numpy")
        yield text(f"Solved with tolerance {self.tolerance:g}; every other option and seed is at its default.")
        yield text(
            ", ".join([f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in packages)]) + "."
        )
        yield Block("code", repr(self.problem))


def _or_why_not(title: str, section: Callable[[], Iterator[Block]]) -> list[Block]:
    blocks: list[Block] = []
    try:
        with progress.stage(title.lower()), drafts():
            for block in section():
                blocks.append(block)
    except InputError as error:
        blocks.append(Block("absent", f"Left out. {error}"))
    return blocks


def report(problem: Problem, path: str | os.PathLike[str], *, tolerance: float = 1e-4, overwrite: bool = False) -> Path:
    """Write one self-contained HTML page on a problem, and return its path.

    It has the equations, values, equilibria and R0, the optimum with its evidence, the check of any
    claims, sensitivities and strategies. A section that does not apply says why.
    """
    require_problem(problem, horizon=False)
    require_between("tolerance", tolerance, 1e-10, 0.1)
    require_free(path, overwrite)
    parts = _Sections(problem, tolerance)
    sections = {
        "Equations": parts.equations,
        "Values": parts.values,
        "Equilibria and R0": parts.steady_states,
        "Optimal control": parts.course,
        "Hand derivations": parts.claims,
        "Sensitivities": parts.sensitivities,
        "Strategies": parts.strategies,
        "To reproduce this": parts.provenance,
    }
    page = render(
        problem.title or type(problem.model).__name__,
        {k: _or_why_not(k, section) for k, section in sections.items()},
    )
    with new_file(path, overwrite) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return Path(path)
