"""What `derive` prints: as text, as LaTeX, and as claims for a model file."""

import itertools
import json
import textwrap
from typing import NamedTuple

import numpy as np

from ecojax.core.constraint import Constraint
from ecojax.core.entries import in_brief
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls, controls_of, has_free_horizon, names_of
from ecojax.core.tabular import as_latex
from ecojax.expressions import markup
from ecojax.expressions.text import text_of
from ecojax.expressions.tree import Call, Tree, entry_of
from ecojax.expressions.typeset import LINE, Equation, latex_of, lines_of, name_in_math, typeset
from ecojax.plots.notation import lookalikes
from ecojax.verification.conditions import Conditions
from ecojax.verification.threshold import NO_INFECTIONS, threshold

_WIDTH, _MOST_COLUMNS = 100, 10


class Section(NamedTuple):
    """In the notes, names and the user's own text stand between backticks."""

    heading: str
    equations: list[Equation]
    notes: tuple[str, ...] = ()


def _note_in_latex(note: str) -> str:
    def quoted(part: str) -> str:
        return f"${name_in_math(part).latex}$" if part.isidentifier() else rf"\texttt{{{as_latex(part)}}}"

    return "".join(quoted(part) if k % 2 else as_latex(part) for k, part in enumerate(note.split("`")))


class WriteUp:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.conditions = problem, Conditions(problem, problem.claims)
        conditions = self.conditions
        self.adjoint = list(map(conditions.adjoint, conditions.rates))
        self.transversality = list(map(conditions.transversality, conditions.rates))
        self.laws = {name: conditions.law(name) for name in problem.bounds}
        self.optimal = list(filter(None, map(conditions.optimal, problem.bounds)))
        self.threshold = threshold(conditions)

    def _text(self, tree: Tree) -> str:
        return text_of(tree, self.conditions.has_pi)

    def _table(self, equations: list[Equation]) -> dict[str, str]:
        return {self._text(left): self._text(right) for left, right in equations}

    def _ending(self) -> list[Equation]:
        return self.transversality + [self.conditions.free_horizon()] * has_free_horizon(self.problem)

    def _on_the_controls(self) -> tuple[str, ...]:
        forms, bend = (
            {law.form for law in self.laws.values()},
            "convex" if self.problem.sense == "minimize" else "concave",
        )
        notes = {
            f"The controls {self.problem.sense} H. A clipped law does so where H is {bend} in it.": "law" in forms,
            "Where dH/du stays at 0 the control is singular, and these conditions leave it open.": "switching" in forms,
            "A control with no law makes its dH/du zero, or else rests on a bound.": "condition" in forms,
            "Controls are held over periods, so the integral of dH/du over each is what counts.": self.problem.periods,
        }
        return tuple(note for note, applies in notes.items() if applies)

    def _on_a_multiplier(self, name: str, constraint: Constraint) -> str:
        signs = ("at most", "at least")[:: 1 if self.problem.sense == "minimize" else -1]
        sides = zip(signs, ("lower", "upper"), (constraint.at_least, constraint.at_most), strict=True)
        binding = [f"{sign} 0 on the {side} limit" for sign, side, limit in sides if limit is not None]
        slack = f" It is {', '.join(binding)}, and 0 elsewhere." * bool(binding)
        summed = "its integral over time" if constraint.kind == "always" else "it"
        return (
            f"`{name}` is the multiplier of `{constraint.name}`.{slack} "
            f"What solve reports, the derivative of the cost in the limit, is minus {summed}."
        )

    def _matrix_entries(self) -> list[Equation]:
        found = self.threshold
        return found.blocks + [
            Equation(f"{name}_{i}_{j}", tree)
            for name, rows in (("F", found.F), ("V", found.V))
            for i, row in enumerate(rows, start=1)
            for j, tree in enumerate(row, start=1)
            if tree != 0
        ]

    def _on_R0(self) -> list[Section]:
        found = self.threshold
        if found.reason == NO_INFECTIONS:
            return []
        infected = ", ".join(f"`{name}`" for name in found.infected)
        order = f"Rows and columns are {infected}. `R0` is the spectral radius of `F` times the inverse of `V`."
        held = controls_of(self.problem).named(np.asarray(constant_controls(self.problem)))
        controls = ", ".join(f"`{name}` = {in_brief(np.asarray(held[name]))}" for name in self.problem.bounds)
        fixed = (f"The controls are constant: {controls}.",) * bool(controls)
        at_rest = "Each block is given with the states at their disease-free values."
        value = (f"At the problem's values `R0` = {found.value:.7g}.",) * (found.value == found.value)
        return [
            Section("Disease-free state", [Equation(*item) for item in found.state.items()], fixed),
            Section(
                "New infections F and transitions V", self._matrix_entries(), (order, at_rest)[: 1 + bool(found.blocks)]
            ),
            Section(
                "Basic reproduction number",
                [] if found.R0 is None else [Equation("R0", found.R0)],
                value + fixed + (f"There is no formula: {found.reason}.",) * (found.R0 is None),
            ),
        ]

    def sections(self) -> list[Section]:
        conditions, problem = self.conditions, self.problem
        multipliers = zip(conditions.multipliers, problem.constraints, strict=True)
        unsolved = [law.equation for law in self.laws.values() if law.form != "law"]
        adjoint, shared = conditions.short_adjoint()
        through = "The derivative of H in a definition includes its effect through the definitions that use it."
        clash = "The model has its own H, which is the one that appears among the terms."
        control = [
            Section(
                "Hamiltonian",
                [conditions.hamiltonian()],
                tuple(itertools.starmap(self._on_a_multiplier, multipliers)) + (clash,) * ("H" in names_of(problem)),
            ),
            Section("Costate equations", adjoint + shared, (through,) * bool(shared)),
            Section("Transversality conditions", self._ending(), ("Both sides are taken at the final time.",)),
            Section("Controls", unsolved + self.optimal, self._on_the_controls()),
        ]
        found = [Section("Definitions", conditions.defining()), *control, *self._on_R0()]
        return [section for section in found if section.equations or (section is found[-1] and section.notes)]

    def text(self) -> str:
        lines = []
        for heading, equations, notes in self.sections():
            own = [f"{left} = {right}" for left, right in self._table(equations).items()]
            wrapped = [
                textwrap.fill(
                    line,
                    _WIDTH,
                    initial_indent="  ",
                    subsequent_indent="      ",
                    break_long_words=False,
                    break_on_hyphens=False,
                )
                for line in (*own, *(note.replace("`", "") for note in notes))
            ]
            lines += [heading, *wrapped, ""]
        return "\n".join(lines)

    def _as_matrices(self) -> str | None:
        found = self.threshold
        cells = [
            [[typeset(tree, self.conditions.has_pi) for tree in row] for row in rows] for rows in (found.F, found.V)
        ]
        grids = [markup.grid(rows, "pmatrix") for rows in cells]
        if not 0 < len(found.F) <= _MOST_COLUMNS or max(grid.width for grid in grids) > LINE - 20:
            return None
        return latex_of((markup.symbol(name), [grid]) for name, grid in zip("FV", grids, strict=True))

    def latex(self) -> str:
        parts = [rf"\textbf{{{as_latex(words)}}}" for words in lookalikes(names_of(self.problem))]
        for heading, equations, notes in self.sections():
            matrices = self._as_matrices() if equations and equations == self._matrix_entries() else None
            shown = matrices or (latex_of(lines_of(equations, self.conditions.has_pi)) if equations else "")
            parts.append("\n".join(filter(None, [rf"\paragraph{{{heading}}}", shown, *map(_note_in_latex, notes)])))
        return "\n\n".join(parts) + "\n"

    def claims(self) -> str:
        """The `[claims]` of a model file."""
        conditions = self.conditions

        def named(equations: list[Equation]) -> dict[str, str]:
            return self._table(
                [Equation(left.arguments[0] if isinstance(left, Call) else left, right) for left, right in equations]
            )

        tables = {
            "claims": {} if self.threshold.R0 is None else {"R0": self._text(self.threshold.R0)},
            "claims.costates": {self._text(entry_of(k, conditions.over(k))): q for k, q in conditions.costates.items()},
            "claims.adjoint": named(self.adjoint),
            "claims.transversality": named(self.transversality),
            "claims.controls": named([law.equation for law in self.laws.values() if law.form == "law"]),
        }

        def quoted(text: str) -> str:
            return json.dumps(text, ensure_ascii=False)

        return "".join(
            f"[{name}]\n"
            + "".join(
                f"{k if k.isascii() and k.isidentifier() else quoted(k)} = {quoted(v)}\n" for k, v in lines.items()
            )
            for name, lines in tables.items()
            if lines
        )

    def data(self) -> dict[str, object]:
        found, laws = self.threshold, [law.equation for law in self.laws.values()]
        matrices = {name: [list(map(self._text, row)) for row in getattr(found, name)] for name in "FV"}
        return dict(
            equations=self._table([self.conditions.hamiltonian(), *self.adjoint, *self._ending(), *laws]),
            definitions=self._table(self.conditions.defining()),
            optimal_controls=self._table(self.optimal),
            disease_free={name: self._text(tree) for name, tree in found.state.items()},
            infected=found.infected,
            **matrices,
            R0=None if found.R0 is None else self._text(found.R0),
            why_no_R0=found.reason,
            claims=self.claims(),
            latex=self.latex(),
        )
