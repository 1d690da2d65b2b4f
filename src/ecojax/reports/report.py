"""The verb `report`."""

import contextlib
import functools
import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ecojax.analysis.compare import compare
from ecojax.analysis.sensitivity import Sensitivity, sensitivity
from ecojax.core import progress
from ecojax.core.capabilities import WITH_A_FIT, require
from ecojax.core.errors import InputError, require_between
from ecojax.core.problem import Problem, require_problem, title_of
from ecojax.core.readings import has_cost, has_free_horizon
from ecojax.core.storage import new_file, require_empty, require_free
from ecojax.core.tabular import Tabular
from ecojax.ensembles.sweep import sweep
from ecojax.estimation.fitted import Fit
from ecojax.estimation.stored import SavedFit
from ecojax.expressions.markup import sign, together
from ecojax.expressions.typeset import name_in_math
from ecojax.optimization import settings
from ecojax.optimization.pontryagin import Evidence
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import solve_to_the_end
from ecojax.papers.index import SCENARIOS, paper_of
from ecojax.reports import advice, statement
from ecojax.reports.latex import latex_files
from ecojax.reports.noise import NoisySections
from ecojax.reports.notebook import verdicts
from ecojax.reports.page import Block, figure, frame, render, table, text
from ecojax.runtime.xla import drafts
from ecojax.simulation.noisy import sampling
from ecojax.simulation.simulate import simulate
from ecojax.steady.equilibria import equilibria
from ecojax.steady.reproduction import growth_rate, reproduction_number
from ecojax.structure.noise import without_noise
from ecojax.systems.choose import is_age_structured
from ecojax.verification.verify import verify


class _Sections:
    """Each method yields a section's blocks, or raises an `InputError` that says why it does not apply."""

    def __init__(self, problem: Problem, tolerance: float, fit: Fit | SavedFit | None) -> None:
        self.problem, self.tolerance, self.fit = problem, tolerance, fit
        self.scenario, self.paper = SCENARIOS.get(problem.title.split(":")[0]), paper_of(problem)
        self.has_choice = bool(problem.bounds or problem.choose) and has_cost(problem)

    @functools.cached_property
    def best(self) -> Solution:
        if not self.has_choice:
            raise InputError("The problem has no control or no cost.")
        return solve_to_the_end(self.problem, tolerance=self.tolerance)

    def _optimum(self) -> Solution:
        if not self.best.status.ok:
            raise InputError("It needs a converged optimum, and there is none.")
        return self.best

    @functools.cached_property
    def evidence(self) -> Evidence:
        return self._optimum().pontryagin()

    @functools.cached_property
    def influences(self) -> Sensitivity:
        return sensitivity(self._optimum())

    def _shown(self, found: Tabular, name: str) -> Iterator[Block]:
        for part in found._parts():
            if isinstance(part, str):
                yield text(part)
            else:
                yield frame(part, name, statement.symbols_for(self.problem, [*part.index, *part.columns]))

    def summary(self) -> Iterator[Block]:
        if not self.has_choice:
            run = simulate(self.problem)
            yield text(f"The problem has no control or no cost, so this is a simulation. {run.status.message}")
            yield figure(run.plot(), "The states over time.", "states")
            return
        best, evidence, influences = self.best, None, None
        if best.status.ok:
            with contextlib.suppress(InputError):
                evidence = self.evidence
            with contextlib.suppress(InputError):
                influences = self.influences
            yield from advice.schedule(best)
            yield text(advice.saving(best))
            yield text(advice.certainty(best, evidence, influences))
        else:
            yield text(f"No schedule can be recommended. The solve ended as {best.status}: {best.status.message}")
        yield figure(best.plot(), "The states with and without control, and the controls.", "optimum")

    def equations(self) -> Iterator[Block]:
        if self.paper and self.scenario:
            yield text(f"From {self.paper.citation} Assumed here: {self.scenario.assumed or 'nothing'}.")
        yield from statement.equations(self.problem)

    def values(self) -> Iterator[Block]:
        return statement.values(self.problem, self.paper.meanings if self.paper else {})

    def fit_to_data(self) -> Iterator[Block]:
        assert self.fit is not None
        yield from self._shown(self.fit, "estimates")
        yield figure(self.fit.plot(), "The data and the fit, above the residuals.", "fit")
        if self.has_choice:
            best = self._optimum()
            planned = self.problem.replace(
                **vars(best.chosen), **dict(horizon=best.horizon) if has_free_horizon(self.problem) else {}
            )
            costs = {
                name: sweep(planned, self.fit, controls=controls, outputs=["cost"], progress=False).cost.values
                for name, controls in (("recommended schedule", best.controls), ("no control", None))
            }
            costs["difference"] = costs["recommended schedule"] - costs["no control"]
            yield text("The cost over the values that the data allow:")
            rows = [(name, *np.quantile(values, [0.025, 0.5, 0.975])) for name, values in costs.items()]
            yield table(["", "2.5%", "median", "97.5%"], rows, "uncertain-costs")

    def steady_states(self) -> Iterator[Block]:
        if is_age_structured(self.problem):
            numbers = {"net reproduction number": reproduction_number, "growth rate": growth_rate}
            yield table([], [(name, function(self.problem)) for name, function in numbers.items()], "growth")
            return
        found = equilibria(without_noise(self.problem))
        if self.problem._noise:
            yield text("These are of the model without its noise: white noise at 0, and each draw at its mean.")
        yield text("Found by a numerical search, with the controls at 0 unless they are held constant.")
        yield from self._shown(found, "equilibria")

    def solution(self) -> Iterator[Block]:
        yield table([], self.best._rows(), "solution")
        if self.best.status.ok and not is_age_structured(self.problem):
            if self.problem.pulses:
                yield from self._shown(self.best.pulses, "pulses")
            yield text(f"Pontryagin's conditions {'hold' if self.evidence.holds else 'do not all hold'}:")
            yield table([], self.evidence._rows(), "evidence")

    def claims(self) -> Iterator[Block]:
        return verdicts(verify(self.problem))

    def sensitivities(self) -> Iterator[Block]:
        caption = "The percentage change in the optimal cost for one percent in each value."
        yield figure(self.influences.plot(), caption, "sensitivities")
        yield text("In this table a state's name stands for its initial value.")
        yield from self._shown(self.influences, "sensitivities")

    def strategies(self) -> Iterator[Block]:
        found = compare(self._optimum().problem, vary=self.fit, tolerance=self.tolerance)
        ranks = found.to_pandas()
        subsets = {name: name.split(" + ") for name in ranks.index}
        symbols = {
            name: together(map(name_in_math, controls), sign("+"))
            for name, controls in subsets.items()
            if set(controls) <= set(self.problem.bounds)
        }
        yield frame(ranks, "strategies", symbols)
        yield from map(text, found._notes())
        yield text(
            "ACER is spending per unit of burden averted; ICER is the same against the next cheaper efficient strategy."
        )
        caption = "Each strategy, and the least burden that each level of spending can reach."
        yield figure(found.plot(), caption, "strategies")
        yield figure(found.plot_states(), "The states under the main strategies.", "states-by-strategy")
        if self.fit is not None:
            caption = "The chance that each strategy is best, over the values that the data allow."
            yield figure(found.plot_acceptability(), caption, "acceptability")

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


def report(
    problem: Problem,
    path: str | os.PathLike[str],
    *,
    fit: Fit | SavedFit | None = None,
    latex: str | os.PathLike[str] | None = None,
    tolerance: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page on a problem, and return its path.

    It opens with the recommended schedule, what that saves and how sure it is. Then come the equations, values,
    equilibria and R0, the evidence for the optimum, the check of any claims, sensitivities and strategies. A section
    that does not apply says why.

    Args:
        problem: what to report on.
        path: where to write the page. Its name ends in `.html`.
        fit: one whose estimates the problem is to take. The page then shows it, and what its uncertainty does to the
            cost and to the ranking of strategies.
        latex: a folder for each figure as PDF, each table and set of equations as LaTeX, and `report.tex`.
        tolerance: as in `solve`.
        overwrite: whether to replace the page, and files of the same names in that folder.
    """
    require_problem(problem, "report", horizon=False)
    usual = sampling.TOLERANCE if problem._noise else settings.TOLERANCE
    tolerance = require_between("tolerance", usual if tolerance is None else tolerance, 1e-10, 0.1)
    require(problem, "report", {WITH_A_FIT: fit is not None})
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"A report is a web page, so {path} must end in .html. For a PDF, print that page from a browser, or ask "
            "for LaTeX too."
        )
    require_free(path, overwrite)
    if latex is not None:
        require_empty(latex, overwrite)
    if not isinstance(fit, Fit | SavedFit | None):
        raise InputError(f"fit must be what ecojax.fit or ecojax.open_fit returns, not {type(fit).__name__}.")
    problem = problem if fit is None else problem.replace(**vars(fit.estimates))
    parts = _Sections(problem, tolerance, fit)
    makers = {
        "Summary": parts.summary,
        "Equations": parts.equations,
        "Values": parts.values,
        **({} if fit is None else {"Fit to data": parts.fit_to_data}),
        "Equilibria and R0": parts.steady_states,
        "Optimal control": parts.solution,
        "Hand derivations": parts.claims,
        "Sensitivities": parts.sensitivities,
        "Strategies": parts.strategies,
        "To reproduce this": parts.provenance,
    }
    if problem._noise:
        noisy = NoisySections(problem, tolerance)
        makers = {heading: makers[heading] for heading in ("Equations", "Values", "Equilibria and R0")}
        makers = {
            "Summary": noisy.summary,
            "The best rule": noisy.rule,
            **makers,
            "To reproduce this": parts.provenance,
        }
    page = title_of(problem), {heading: _or_why_not(heading, section) for heading, section in makers.items()}
    files = {Path(path): render(*page).encode()}
    files |= {} if latex is None else {Path(latex, name): content for name, content in latex_files(*page).items()}
    for target, content in files.items():
        with new_file(target, overwrite) as scratch:
            scratch.write_bytes(content)
    return Path(path)
