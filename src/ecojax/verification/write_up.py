"""What `derive` prints: as text, as LaTeX, and as claims for a model file."""

import itertools
import json
import textwrap

import numpy as np

from ecojax.core.constraint import Constraint
from ecojax.core.entries import in_brief
from ecojax.core.latex import as_latex
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls, controls_of, has_free_horizon, names_of
from ecojax.expressions import markup
from ecojax.expressions.formula import Formula
from ecojax.expressions.text import text_of
from ecojax.expressions.tree import Call, Tree, entry_of
from ecojax.expressions.typeset import LINE, Equation, latex_of, lines_of, name_in_math, typeset
from ecojax.plots.notation import lookalikes
from ecojax.verification.chosen import on_chosen
from ecojax.verification.conditions import Conditions, Law, Section
from ecojax.verification.crossings import at_thresholds, crossings_of
from ecojax.verification.jumps import AtPulse, at_given_times, times_read
from ecojax.verification.on_off import switching
from ecojax.verification.threshold import NO_INFECTIONS, threshold

_WIDTH, _MOST_COLUMNS = 100, 10


def _note_in_latex(note: str) -> str:
    def quoted(part: str) -> str:
        return f"${name_in_math(part).latex}$" if part.isidentifier() else rf"\texttt{{{as_latex(part)}}}"

    return "".join(quoted(part) if k % 2 else as_latex(part) for k, part in enumerate(note.split("`")))


class WriteUp:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.conditions = problem, Conditions(problem, problem.claims)
        conditions = self.conditions
        self.stages, roles = conditions.stages, conditions.stages.roles
        self.flows = not self.stages.is_stepwise
        self.adjoint = list(map(conditions.adjoint, conditions.rates)) if self.flows else []
        self.transversality = list(map(conditions.transversality, conditions.rates))
        own = [name for name in problem.bounds if name not in roles.amounts and self.flows]
        self.laws = {name: conditions.law(name) for name in own if name not in problem.on_off}
        self.switching = [switching(conditions, name) for name in own if name in problem.on_off]
        self.optimal = list(filter(None, [*map(conditions.optimal, self.laws), *(s.rule for s in self.switching)]))
        # What else bears on the controls: switching functions, and the slopes of amounts that are held.
        self.slopes = [s.function for s in self.switching if s.function]
        self.slopes += [conditions.slope(k) for k in problem.bounds if k in roles.lasting and k not in problem.on_off]
        self.pulses = [AtPulse(conditions, k) for k in range(len(problem.pulses))]
        self.crossings = crossings_of(conditions)
        self.given_times, self.chosen = at_given_times(conditions), on_chosen(conditions, self.pulses)
        self.threshold = threshold(conditions)

    def _text(self, tree: Tree) -> str:
        return text_of(tree, self.conditions.has_pi)

    def _table(self, equations: list[Equation]) -> dict[str, str]:
        return {self._text(left): self._text(right) for left, right in equations}

    def _ending(self) -> list[Equation]:
        is_given = has_free_horizon(self.problem) and self.flows and not self._reads_times_from_the_end()
        return self.transversality + [self.conditions.free_horizon()] * is_given

    def _reads_times_from_the_end(self) -> bool:
        times = Call("+", tuple(time for quantity in self.conditions.quantities for time in times_read(quantity)))
        return "t" in Formula(times, self.conditions.definitions).inputs

    def _ends_at_its_own_T(self) -> bool:
        formula = getattr(self.problem.horizon, "function", None)
        return isinstance(formula, Formula) and formula.trees == "T" and self.problem.start == 0

    def _on_the_end(self) -> tuple[str, ...]:
        is_free, is_given = has_free_horizon(self.problem), len(self._ending()) > len(self.transversality)
        notes = {
            "Both sides are taken at the final time.": True,
            "That is after any pulses at that time.": self.pulses,
            "On the left `T` stands for the final time, and not for the model's own `T`.": (
                "T" in names_of(self.problem) and not self._ends_at_its_own_T()
            ),
            "The condition on H holds if the horizon does not end at a pulse.": is_given and self.pulses,
            "No condition is given for the free horizon.": is_free and not is_given,
        }
        return tuple(note for note, applies in notes.items() if applies)

    def _may_chain(self) -> bool:
        has_conditions = any(pulse.when for pulse in self.problem.pulses)
        return has_conditions and bool(self.conditions.normals or self.problem.choose)

    def _on_the_hamiltonians(self) -> tuple[str, ...]:
        problem, stages = self.problem, self.stages
        multipliers = zip(self.conditions.multipliers, problem.constraints, strict=True)
        shared = [c for c in problem.constraints if sum(stages.is_at(k, c) for k in range(len(self.pulses))) > 1]
        on_paths = [c for c in problem.constraints if c.kind == "always" and stages.is_integrated(c)]
        own = {"H", *(self._text(pulse.hamiltonian) for pulse in self.pulses)}
        notes = {
            **{
                f"The model has its own {name}, which is the one that appears among the terms.": name in own
                for name in names_of(problem)
            },
            "Pulses of one time act in the order of their list, so the costates go back through them from the last.": (
                len(self.pulses) > 1
            ),
            "A pulse whose time moves also moves any that it sets off. H just after it is then H after them all, "
            "less the derivatives in time of their Hamiltonians.": len(self.pulses) > 1 and self._may_chain(),
            "Where pulses act at one time, a constraint counts once: in the first, with all their amounts.": shared,
            "Where a constraint binds at an instant alone, its multiplier is an impulse, and the costates jump.": (
                on_paths and (self.pulses or problem.choose)
            ),
        }
        return *itertools.starmap(self._on_a_multiplier, multipliers), *(k for k, applies in notes.items() if applies)

    def _on_delays(self) -> tuple[str, ...]:
        advanced = (
            "A state that H reads with a lag adds an advanced term: the derivative of H in the delayed state, with "
            "everything in it read at `t` + lag. It is cut off where that is beyond the final time."
        )
        return (advanced, "Before the start, states and controls are their history.") * self.conditions.has_delays

    def _on_the_controls(self) -> tuple[str, ...]:
        forms, bend = (
            {law.form for law in self.laws.values()},
            "convex" if self.problem.sense == "minimize" else "concave",
        )
        notes = {
            "For a delayed control dH/du includes its advanced terms, and H stands for the sum over all the times that "
            "read its value. Where every term is cut off, the control has no effect.": any(
                map(self.conditions.is_delayed, self.problem.bounds)
            ),
            f"The controls {self.problem.sense} H. A clipped law does so where H is {bend} in it.": "law" in forms,
            "Where dH/du stays at 0 the control is singular, and these conditions leave it open.": "switching" in forms,
            "A control with no law makes its dH/du zero, or else rests on a bound.": "condition" in forms,
            "Controls are held over periods, so the integral of dH/du over each is what counts.": (
                self.problem.periods and self.laws
            ),
            "Amounts are held over periods, so the sum of their derivatives over each is what counts.": (
                self.problem.periods and self.stages.roles.amounts
            ),
        }
        return *(note for note, applies in notes.items() if applies), *(s.note for s in self.switching)

    def _on_a_multiplier(self, name: str, constraint: Constraint) -> str:
        signs = ("at most", "at least")[:: 1 if self.problem.sense == "minimize" else -1]
        sides = zip(signs, ("lower", "upper"), (constraint.at_least, constraint.at_most), strict=True)
        binding = [f"{sign} 0 on the {side} limit" for sign, side, limit in sides if limit is not None]
        slack = f" It is {', '.join(binding)}, and 0 elsewhere." * bool(binding)
        over_time = "its integral over time" if self.stages.is_integrated(constraint) else "its sum over time"
        summed = over_time if constraint.kind == "always" else "it"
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
        if self.pulses or self.conditions.has_delays:
            return [Section("Basic reproduction number", [], (f"There is no formula: {found.reason}.",))]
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
        conditions, at_pulses = self.conditions, [pulse.section() for pulse in self.pulses]
        unsolved = [law.equation for law in self.laws.values() if law.form != "law"]
        adjoint, shared = conditions.short_adjoint()
        through = "The derivative of H in a definition includes its effect through the definitions that use it."
        between = " between pulses" * bool(self.pulses)
        flow = [
            Section(f"Hamiltonian{between}", [conditions.hamiltonian()], self._on_the_hamiltonians()),
            Section(f"Costate equations{between}", adjoint + shared, (through,) * bool(shared) + self._on_delays()),
        ]
        if not self.flows:
            flow, at_pulses[0] = [], at_pulses[0]._replace(notes=at_pulses[0].notes + flow[0].notes)
        controls = Section("Controls", unsolved + self.slopes + self.optimal, self._on_the_controls())
        ending = Section("Transversality conditions", self._ending(), self._on_the_end())
        jumps = [*at_pulses, *at_thresholds(conditions, self.crossings), self.given_times]
        found = [Section("Definitions", conditions.defining()), *flow, *jumps, ending, controls]
        on_R0 = self._on_R0()
        found += [self.chosen, *(section for section in on_R0 if section.equations or section is on_R0[-1])]
        return [section for section in found if section.equations or section.notes]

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
            parts.append(
                "\n".join(filter(None, [rf"\paragraph{{{as_latex(heading)}}}", shown, *map(_note_in_latex, notes)]))
            )
        return "\n\n".join(parts) + "\n"

    def _single_laws(self) -> list[Law]:
        """An amount has one only if all the pulses that read it agree."""
        amounts = ({own.laws[name] for own in self.pulses if name in own.laws} for name in self.problem.bounds)
        return [*self.laws.values(), *(laws.pop() for laws in amounts if len(laws) == 1)]

    def claims(self) -> str:
        """The `[claims]` of a model file."""
        conditions = self.conditions

        def named(equations: list[Equation]) -> dict[str, str]:
            return self._table(
                [Equation(left.arguments[0] if isinstance(left, Call) else left, right) for left, right in equations]
            )

        def quoted(text: str) -> str:
            return json.dumps(text, ensure_ascii=False)

        def key(text: str) -> str:
            return text if text.isascii() and text.isidentifier() else quoted(text)

        alone = "claims.jumps" if self.flows else "claims.adjoint"
        are_named = len(self.pulses) + len(self.crossings) > 1
        jumps = {f"claims.jumps.{key(own.name)}" if are_named else alone: own.jumps for own in self.pulses}
        jumps |= {f"claims.jumps.{key(own.condition)}": own.jumps for own in self.crossings}
        tables = {
            "claims": {} if self.threshold.R0 is None else {"R0": self._text(self.threshold.R0)},
            "claims.costates": {self._text(entry_of(k, conditions.over(k))): q for k, q in conditions.costates.items()},
            "claims.adjoint": named(self.adjoint),
            **{name: named(equations) for name, equations in jumps.items()},
            # A claim in a file cannot read a state at another time.
            "claims.transversality": named([own for own in self.transversality if not times_read(own.right)]),
            "claims.controls": named([law.equation for law in self._single_laws() if law.form == "law"]),
        }
        return "".join(
            f"[{name}]\n" + "".join(f"{key(k)} = {quoted(v)}\n" for k, v in lines.items())
            for name, lines in tables.items()
            if lines
        )

    def data(self) -> dict[str, object]:
        found, laws = self.threshold, [law.equation for law in self.laws.values()]
        matrices = {name: [list(map(self._text, row)) for row in getattr(found, name)] for name in "FV"}
        flow = [self.conditions.hamiltonian(), *self.adjoint] if self.flows else []
        at_pulses = [equation for own in self.pulses for equation in own.costates() + own.conditions_on_amounts()]
        others = [*self.slopes, *at_pulses, *self.given_times.equations, *self.chosen.equations]
        return dict(
            equations=self._table([*flow, *self._ending(), *laws, *others]),
            thresholds={own.condition: self._table([*own.jumps, own.balance]) for own in self.crossings},
            definitions=self._table(self.conditions.defining()),
            optimal_controls=self._table([*self.optimal, *(law for own in self.pulses for law in own.optimal())]),
            notes=[note.replace("`", "") for section in self.sections() for note in section.notes],
            disease_free={name: self._text(tree) for name, tree in found.state.items()},
            infected=found.infected,
            **matrices,
            R0=None if found.R0 is None else self._text(found.R0),
            why_no_R0=found.reason,
            claims=self.claims(),
            latex=self.latex(),
        )
