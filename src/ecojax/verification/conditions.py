"""Pontryagin's conditions, written out."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from ecojax.core.capabilities import DERIVED_COSTATES, require
from ecojax.core.claims import Claims
from ecojax.core.constraint import Constraint
from ecojax.core.groups import Index
from ecojax.core.problem import Problem
from ecojax.core.readings import indices_of, names_of
from ecojax.expressions.advanced import Advancer, after_all_cut_offs, cut_off, may_be_now, with_shared_cut_offs
from ecojax.expressions.delays import Shifter
from ecojax.expressions.differentiation import Differentiator, Piece, places, require_short
from ecojax.expressions.formula import Formula
from ecojax.expressions.indices import body_of, marked, renamed, unused
from ecojax.expressions.terms import (
    Term,
    bracket,
    collected,
    is_call,
    joined,
    negated,
    raised,
    replaced,
    simplified,
    term_of,
    terms_of,
    times,
    tree_of,
    with_name,
    without_leading_minus,
)
from ecojax.expressions.text import RELATIONS, text_of
from ecojax.expressions.tree import (
    AT,
    Call,
    Reduction,
    Tree,
    Whole,
    branches,
    entry_of,
    name_of,
    names_in,
    nodes_in,
    whole_over,
)
from ecojax.expressions.typeset import Equation
from ecojax.verification.delay_limits import require_delayed_costates
from ecojax.verification.stages import Stages, names_of_multipliers
from ecojax.verification.written import Written

HAMILTONIAN = Call("hamiltonian", ())
_STEPS = (*RELATIONS, "sign", "floor", "ceil", "mod")
# It marks a control that is read at another time, which its law takes as given.
_ELSEWHEN = "@"


def gap_in(comparison: Tree) -> Tree:
    """Return its greater side less its lesser."""
    greater, lesser = branches(comparison)[:: 1 if is_call(comparison, ">", ">=") else -1]
    return simplified(Call("+", (greater, Call("negate", (lesser,)))))


class Law(NamedTuple):
    """The unclipped control; or dH/du, which is a "switching" function if H is linear in u."""

    form: Literal["law", "switching", "condition"]
    equation: Equation


class Section(NamedTuple):
    """In the notes, names and the user's own text stand between backticks."""

    heading: str
    equations: list[Equation]
    notes: tuple[str, ...] = ()


def _is_read_elsewhen(control: str, node: Tree) -> bool:
    return is_call(node, AT) and name_of(branches(node)[0]) == control


def _times_of(control: str, tree: Tree) -> list[Tree]:
    return [branches(node)[1] for node in nodes_in(tree) if _is_read_elsewhen(control, node)]


def _with_other_times_marked(control: str, tree: Tree) -> Tree:
    def mark(node: Tree) -> Tree | None:
        if not _is_read_elsewhen(control, node):
            return None
        return Call(AT, (with_name(branches(node)[0], control + _ELSEWHEN), branches(node)[1]))

    return replaced(tree, mark)


class Conditions(Written):
    """For H = sign (running + multipliers . quantities) + costates . rates.

    A `pulse`, given by its place in the list, has its cost and its new states in those of the running cost and the
    rates. Its costates are those just after it.

    Attributes:
        costates: for each state, the claims' name for it or else our own.
        multipliers: a name for each constraint; none if the conditions are not to be `priced`.
        normals: for each pulse at a threshold, the name of the multiplier that keeps it there.
        at_crossings: likewise, for the thresholds in the rates and the cost.
    """

    def __init__(self, problem: Problem, claims: Claims | None = None, sign: int = 1, priced: bool = True) -> None:
        require(problem, "derive")
        super().__init__(problem)
        if self.has_delays:
            require_delayed_costates(problem, DERIVED_COSTATES)
        self.sign, given = float(sign), claims.costates if claims else {}
        taken = {*names_of(problem), *given.values()}
        self.stages = Stages(problem)
        of_constraints, of_pulses, self.at_crossings = names_of_multipliers(problem, claims)
        self.multipliers = of_constraints if priced else []
        self.normals = {k: name for k, name in of_pulses.items() if self.stages.triggers[k] == "threshold"}
        stem = "lambda"
        for other in ("psi", "q", "costate"):
            stem = other if any(f"{stem}_{state}" in taken for state in self.rates if state not in given) else stem
        self.costates = {state: given.get(state, f"{stem}_{state}") for state in self.rates}
        self._prices = {*self.costates.values(), *self.multipliers, *self.normals.values(), self.at_crossings}
        self._found_slopes: dict[int | None, dict[str, list[Term]]] = {}

    def _is_price(self, factor: Tree) -> bool:
        return not self._prices.isdisjoint(names_in(factor)) or any(is_call(n, "slope") for n in nodes_in(factor))

    def piece(self, price: str, tree: Tree, over: Iterable[Index] = ()) -> Piece:
        own = marked(over, "@")
        return Piece(term_of(entry_of(price, own)), body_of(tree, own), own)

    def priced(self, multiplier: str, tree: Tree, over: Iterable[Index]) -> Piece:
        piece = self.piece(multiplier, tree, over)
        return piece._replace(weight=times(Term(self.sign), piece.weight))

    def _constraints(self, counts: Callable[[Constraint], bool]) -> list[tuple[Constraint, Piece]]:
        limits = zip(self.multipliers, self.problem.constraints, self.quantities, strict=False)
        return [(c, self.priced(name, g, indices_of(self.problem, c))) for name, c, g in limits if counts(c)]

    def with_values(self, tree: Tree, values: Mapping[str, Tree]) -> Tree:
        """With other values for some names, also within the definitions that it uses."""
        opener = Differentiator(self.definitions, values)
        if opener.varying.isdisjoint(names_in(tree)):
            return tree
        return simplified(opener.written_out(tree), lambda leaf: values.get(name_of(leaf) or "", leaf))

    def _without_amounts(self, piece: Piece, pulse: int | None) -> Piece:
        return piece._replace(tree=self.with_values(piece.tree, dict.fromkeys(self.stages.absent(pulse), 0.0)))

    def pieces(self, pulse: int | None = None) -> list[Piece]:
        """Of H, or of a pulse's own."""
        if pulse is None:
            paired = [self.piece(self.costates[k], rate, self.over(k)) for k, rate in self.rates.items()]
            priced = [self._without_amounts(piece, None) for _, piece in self._constraints(self.stages.is_integrated)]
            return [Piece(Term(self.sign), self.running), *paired, *priced]
        change, cost, when = self.pulses[pulse]
        found = [Piece(Term(self.sign), cost)]
        for state, costate in self.costates.items():
            over = self.over(state)
            found.append(self.piece(costate, change.get(state, whole_over(over, entry_of(state, over))), over))
        for constraint, piece in self._constraints(functools.partial(self.stages.is_at, pulse)):
            summed = self._without_amounts(piece, pulse)
            if self.stages.is_integrated(constraint):
                rate = self._without_amounts(piece, None).tree
                summed = summed._replace(tree=simplified(Call("+", (summed.tree, Call("negate", (rate,))))))
            found.append(summed)
        if pulse in self.normals:
            found.append(self.piece(self.normals[pulse], gap_in(when)))
        return found

    def final_pieces(self) -> list[Piece]:
        """Of the terminal cost with its constraints."""
        priced = [piece for _, piece in self._constraints(self.stages.is_at_the_end)]
        return [Piece(Term(self.sign), self.terminal), *priced]

    def gradient(
        self, variables: Iterable[str], pieces: Iterable[Piece], by_name: bool = False
    ) -> dict[str, list[Term]]:
        return Differentiator(self.definitions, set(variables), self._is_price).gradient(pieces, by_name)

    def slopes(self, pulse: int | None = None) -> dict[str, list[Term]]:
        """Of H, or of a pulse's own, in the states and the controls."""
        if pulse not in self._found_slopes:
            gradient = self._with_advanced_terms if self.has_delays else self.gradient
            self._found_slopes[pulse] = gradient([*self.rates, *self.problem.bounds], self.pieces(pulse))
        return self._found_slopes[pulse]

    def _timed_parameters(self) -> list[str]:
        values = self.problem.values
        return [name for name in values if callable(values[name]) and name not in self.problem.initial]

    def _with_advanced_terms(self, variables: Iterable[str], pieces: Iterable[Piece]) -> dict[str, list[Term]]:
        problem, variables = self.problem, list(variables)
        start, horizon = float(problem.start), problem.horizon
        end = simplified(Call("+", (self.setting(horizon) if callable(horizon) else float(horizon), start)))
        on_paths = (name for name, c in zip(self.multipliers, problem.constraints, strict=False) if c.kind == "always")
        varying = {*variables, *self.costates.values(), *on_paths, *self._timed_parameters()}
        advance = Advancer(Shifter(self.definitions, varying, {}, start), end).term
        slopes = Differentiator(self.definitions, variables, self._is_price, advance).gradient(pieces)
        return {name: with_shared_cut_offs(slopes[name]) for name in variables}

    @functools.cached_property
    def _final_slopes(self) -> dict[str, list[Term]]:
        return self.gradient([*self.rates, "t"], self.final_pieces())

    def tree(self, terms: Iterable[Term], own: tuple[Index, ...], scope: tuple[Index, ...] = ()) -> Tree:
        tree = require_short(tree_of(without_leading_minus(term, self._is_price) for term in terms))
        return self.named(renamed(tree, places(own), own), scope + own)

    def total(self, pieces: Iterable[Piece]) -> Tree:
        parts: list[Tree] = []
        for weight, tree, summed in (piece for piece in pieces if piece.tree != 0):
            part = tree if weight == Term() else Call("*", (tree_of([weight]), tree))
            parts.append(functools.reduce(lambda body, index: Reduction("sum", index, body), summed[::-1], part))
        return self.named(joined("+", parts))

    def hamiltonian(self) -> Equation:
        return Equation(HAMILTONIAN, self.total(self.pieces()))

    def jump(self, state: str, pulse: int) -> Equation:
        """A costate just before a pulse. A compound condition adds a term that this lacks."""
        own = self.over(state)
        left = Call(AT, (entry_of(self.costates[state], own), Call("before", ("t",))))
        return Equation(left, self.tree(self.slopes(pulse)[state], own))

    def adjoint(self, state: str) -> Equation:
        own = self.over(state)
        return Equation(
            Call("rate", (entry_of(self.costates[state], own),)), self.tree(negated(self.slopes()[state]), own)
        )

    def short_adjoint(self) -> tuple[list[Equation], list[Equation]]:
        """The costate equations, and the long derivatives of H in definitions that they read by name."""
        if self.has_delays:
            # A derivative that stood by name could not be read at a later time.
            return list(map(self.adjoint, self.rates)), []
        slopes = self.gradient(self.rates, self.pieces(), by_name=True)
        adjoint = [
            Equation(self.adjoint(state).left, self.tree(negated(slopes[state]), self.over(state)))
            for state in self.rates
        ]
        shared = []
        for name, tree in reversed(self.definitions.items()):
            own = unused(self.groups, tree.over if isinstance(tree, Whole) else ())
            shared += [Equation(Call("slope", (entry_of(name, own),)), self.tree(slopes[name], own))] * bool(
                slopes[name]
            )
        return adjoint, shared

    def transversality(self, state: str) -> Equation:
        own = self.over(state)
        return Equation(
            Call("final", (entry_of(self.costates[state], own),)), self.tree(self._final_slopes[state], own)
        )

    def free_horizon(self) -> Equation:
        return Equation(Call("final", (HAMILTONIAN,)), self.tree(negated(self._final_slopes["t"]), ()))

    def slope(self, control: str, pulse: int | None = None) -> Equation:
        own = self.over(control)
        return Equation(Call("slope", (entry_of(control, own),)), self.tree(self.slopes(pulse)[control], own))

    def law(self, control: str, pulse: int | None = None) -> Law:
        own, slope = self.over(control), self.slopes(pulse)[control]
        unsolved = self.slope(control, pulse)
        in_it, rows = Differentiator(self.definitions, [control]), marked(own, "%")
        tree = renamed(in_it.written_out(tree_of(slope)), places(own), rows)
        until = None
        if self.has_delays:
            if any(map(may_be_now, _times_of(control, tree))):
                return Law("condition", unsolved)
            # A control that acts only after a lag does nothing near the end, so its law is of the time before.
            if ending := cut_off(term_of(tree)):
                until, tree = ending[0], tree_of([ending[1]])
            tree = _with_other_times_marked(control, tree)
        reading = [node for node in nodes_in(tree) if control in names_in(node)]
        if not reading:
            return Law("switching", unsolved)
        itself = entry_of(control, rows)
        is_alone = all(
            getattr(node, "subscripts", ()) == getattr(itself, "subscripts", ()) for node in reading if name_of(node)
        )
        if not is_alone or any(is_call(node, *_STEPS) for node in reading):
            return Law("condition", unsolved)
        plain = simplified(tree, lambda leaf: control if name_of(leaf) == control else leaf)
        bend = tree_of([bracket(self.gradient([control], [Piece(Term(), plain)])[control])])
        if (after_all_cut_offs(bend) if self.has_delays else bend) == 0 or control in names_in(bend):
            return Law("condition", unsolved)
        rest = collected(terms_of(simplified(plain, lambda leaf: 0.0 if leaf == control else leaf)), self._is_price)
        law = tree_of([times(bracket(negated(rest)), raised(bend, -1.0))])
        law = replaced(law, lambda node: with_name(node, control) if name_of(node) == control + _ELSEWHEN else None)
        law = renamed(law if until is None else Call("if", (until, law, 0.0)), rows, places(own))
        return Law("law", Equation(entry_of(control, own), self.tree(terms_of(law), own)))

    def bound(self, control: str, side: int) -> Tree:
        bound, own = self.problem.bounds[control][side], self.over(control)
        if isinstance(formula := getattr(bound, "function", None), Formula):
            return self.named(body_of(self.adopted(formula), own), own)
        if not callable(bound) and np.min(bound) == np.max(bound):
            return float(np.min(bound))
        return entry_of(f"{control}_{('min', 'max')[side]}", own)

    def at_a_bound(self, control: str, switching: Tree) -> Tree:
        """The one that the sign of a switching function picks."""
        lower, upper = self.bound(control, 0), self.bound(control, 1)
        high, low = (Call(sign, (switching, 0.0)) for sign in ("><" if self.problem.sense == "maximize" else "<>"))
        otherwise = lower if control in self.problem.on_off else Call("if", (low, lower, "singular"))
        return Call("if", (high, upper, otherwise))

    def optimal(self, control: str, pulse: int | None = None) -> Equation | None:
        """The control within its bounds, where the conditions give it."""
        (form, (left, right)), lower, upper = self.law(control, pulse), *(self.bound(control, k) for k in (0, 1))
        if form == "switching":
            right = self.at_a_bound(control, left)
        elif form == "law":
            right = right if lower == -np.inf else Call("max", (lower, right))
            right = right if upper == np.inf else Call("min", (upper, right))
        return (
            None if form == "condition" else Equation(Call("optimal", (entry_of(control, self.over(control)),)), right)
        )

    def is_delayed(self, control: str) -> bool:
        if not self.has_delays:
            return False
        trees = (*(piece.tree for piece in self.pieces()), *self.definitions.values())
        return any(_times_of(control, tree) for tree in trees)

    def reads_in_steps(self, names: Iterable[str], pieces: Iterable[Piece]) -> bool:
        """Whether they may move a jump of the pieces, which no derivative sees."""
        reader = Differentiator(self.definitions, set(names))
        whole = Call("+", tuple(piece.tree for piece in pieces))
        trees = whole, *Formula(whole, reader.definitions).definitions.values()
        steps = (node for tree in trees for node in nodes_in(tree) if is_call(node, *_STEPS))
        return any(not reader.varying.isdisjoint(names_in(step)) for step in steps)

    def reads_timed_parameters(self, pieces: Iterable[Piece]) -> bool:
        """Those stand as plain names, so a derivative in `t` does not see them."""
        reader = Differentiator(self.definitions, self._timed_parameters())
        return any(not reader.varying.isdisjoint(names_in(piece.tree)) for piece in pieces)

    def jacobian(self, rate: Tree, row: str, column: str) -> tuple[tuple[Index, ...], Tree]:
        """The row's indices and then the column's, and the derivative in them."""
        rows = self.over(row)
        columns, own = unused(self.groups, self.groups.arrays.get(column, ()), rows), marked(rows, "%")
        slope = renamed(tree_of(self.gradient([column], [Piece(Term(), body_of(rate, own))])[column]), own, rows)
        return rows + columns, self.tree(terms_of(slope), columns, rows)

    def correction(self, kind: str, name: str, pulse: int | None = None) -> str:
        state = {costate: state for state, costate in self.costates.items()}.get(name, "")
        if kind == "jacobian":
            row, column = name.split(",")
            return text_of(self.jacobian(self.rates[row], row, column)[1], self.has_pi)
        if kind == "control":
            equation = self.law(name, pulse).equation
        elif pulse is not None:
            equation = self.jump(state, pulse)
        elif kind in ("adjoint", "transversality"):
            equation = getattr(self, kind)(state)
        else:
            return ""
        return " = ".join(text_of(side, self.has_pi) for side in equation)
