"""Pontryagin's conditions, written out."""

import functools
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from ecojax.core.claims import Claims, multiplier_names
from ecojax.core.groups import Index
from ecojax.core.problem import Problem
from ecojax.core.readings import indices_of, names_of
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
    simplified,
    term_of,
    terms_of,
    times,
    tree_of,
    without_leading_minus,
)
from ecojax.expressions.text import RELATIONS, text_of
from ecojax.expressions.tree import Call, Reduction, Tree, Whole, entry_of, name_of, names_in, nodes_in
from ecojax.expressions.typeset import Equation
from ecojax.verification.written import Written

HAMILTONIAN = Call("hamiltonian", ())
_STEPS = (*RELATIONS, "sign", "floor", "ceil", "mod")


class Law(NamedTuple):
    """The unclipped control; or dH/du, which is a "switching" function if H is linear in u."""

    form: Literal["law", "switching", "condition"]
    equation: Equation


class Conditions(Written):
    """For H = sign running + costates . rates + multipliers . quantities.

    Attributes:
        costates: for each state, the claims' name for it or else our own.
        multipliers: a name for each constraint; none if the conditions are not to be `priced`.
    """

    def __init__(self, problem: Problem, claims: Claims | None = None, sign: int = 1, priced: bool = True) -> None:
        super().__init__(problem)
        self.sign, given = float(sign), claims.costates if claims else {}
        taken = {*names_of(problem), *given.values()}
        self.multipliers = multiplier_names(len(problem.constraints), taken) if priced else []
        stem = "lambda"
        for other in ("psi", "q", "costate"):
            stem = other if any(f"{stem}_{state}" in taken for state in self.rates if state not in given) else stem
        self.costates = {state: given.get(state, f"{stem}_{state}") for state in self.rates}
        self._prices = {*self.costates.values(), *self.multipliers}

    def _is_price(self, factor: Tree) -> bool:
        return not self._prices.isdisjoint(names_in(factor)) or any(is_call(n, "slope") for n in nodes_in(factor))

    def _piece(self, price: str, tree: Tree, over: Iterable[Index]) -> Piece:
        own = marked(over, "@")
        return Piece(term_of(entry_of(price, own)), body_of(tree, own), own)

    def _pieces(self, final: bool) -> list[Piece]:
        """Of H, or of the terminal cost with its constraints."""
        paired = [self._piece(self.costates[k], rate, self.over(k)) for k, rate in self.rates.items() if not final]
        limits = zip(self.multipliers, self.problem.constraints, self.quantities, strict=False)
        priced = [self._piece(k, g, indices_of(self.problem, c)) for k, c, g in limits if (c.kind == "final") == final]
        return [Piece(Term(self.sign), self.terminal if final else self.running), *paired, *priced]

    def _gradient(
        self, variables: Iterable[str], pieces: Iterable[Piece], by_name: bool = False
    ) -> dict[str, list[Term]]:
        return Differentiator(self.definitions, set(variables), self._is_price).gradient(pieces, by_name)

    @functools.cached_property
    def _slopes(self) -> dict[str, list[Term]]:
        return self._gradient([*self.rates, *self.problem.bounds], self._pieces(False))

    @functools.cached_property
    def _final_slopes(self) -> dict[str, list[Term]]:
        return self._gradient([*self.rates, "t"], self._pieces(True))

    def _tree(self, terms: Iterable[Term], own: tuple[Index, ...], scope: tuple[Index, ...] = ()) -> Tree:
        tree = require_short(tree_of(without_leading_minus(term, self._is_price) for term in terms))
        return self.named(renamed(tree, places(own), own), scope + own)

    def hamiltonian(self) -> Equation:
        parts: list[Tree] = []
        for weight, tree, summed in (piece for piece in self._pieces(False) if piece.tree != 0):
            part = tree if weight == Term() else Call("*", (tree_of([weight]), tree))
            parts.append(functools.reduce(lambda body, index: Reduction("sum", index, body), summed[::-1], part))
        return Equation(HAMILTONIAN, self.named(joined("+", parts)))

    def adjoint(self, state: str) -> Equation:
        own = self.over(state)
        return Equation(
            Call("rate", (entry_of(self.costates[state], own),)), self._tree(negated(self._slopes[state]), own)
        )

    def short_adjoint(self) -> tuple[list[Equation], list[Equation]]:
        """The costate equations, and the long derivatives of H in definitions that they read by name."""
        slopes = self._gradient(self.rates, self._pieces(False), by_name=True)
        adjoint = [
            Equation(self.adjoint(state).left, self._tree(negated(slopes[state]), self.over(state)))
            for state in self.rates
        ]
        shared = []
        for name, tree in reversed(self.definitions.items()):
            own = unused(self.groups, tree.over if isinstance(tree, Whole) else ())
            shared += [Equation(Call("slope", (entry_of(name, own),)), self._tree(slopes[name], own))] * bool(
                slopes[name]
            )
        return adjoint, shared

    def transversality(self, state: str) -> Equation:
        own = self.over(state)
        return Equation(
            Call("final", (entry_of(self.costates[state], own),)), self._tree(self._final_slopes[state], own)
        )

    def free_horizon(self) -> Equation:
        return Equation(Call("final", (HAMILTONIAN,)), self._tree(negated(self._final_slopes["t"]), ()))

    def law(self, control: str) -> Law:
        own, slope = self.over(control), self._slopes[control]
        unsolved = Equation(Call("slope", (entry_of(control, own),)), self._tree(slope, own))
        in_it, rows = Differentiator(self.definitions, [control]), marked(own, "%")
        tree = renamed(in_it.written_out(tree_of(slope)), places(own), rows)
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
        bend = tree_of([bracket(self._gradient([control], [Piece(Term(), plain)])[control])])
        if bend == 0 or control in names_in(bend):
            return Law("condition", unsolved)
        rest = collected(terms_of(simplified(plain, lambda leaf: 0.0 if leaf == control else leaf)), self._is_price)
        law = renamed(tree_of([times(bracket(negated(rest)), raised(bend, -1.0))]), rows, places(own))
        return Law("law", Equation(entry_of(control, own), self._tree(terms_of(law), own)))

    def _bound(self, control: str, side: int) -> Tree:
        bound, own = self.problem.bounds[control][side], self.over(control)
        if isinstance(formula := getattr(bound, "function", None), Formula):
            return self.named(body_of(self.adopted(formula), own), own)
        if not callable(bound) and np.min(bound) == np.max(bound):
            return float(np.min(bound))
        return entry_of(f"{control}_{('min', 'max')[side]}", own)

    def optimal(self, control: str) -> Equation | None:
        """The control within its bounds, where the conditions give it."""
        (form, (left, right)), lower, upper = self.law(control), self._bound(control, 0), self._bound(control, 1)
        if form == "switching":
            high, low = (Call(">", (left, 0.0)), Call("<", (left, 0.0)))[
                :: 1 if self.problem.sense == "maximize" else -1
            ]
            right = Call("if", (high, upper, Call("if", (low, lower, "singular"))))
        elif form == "law":
            right = right if lower == -np.inf else Call("max", (lower, right))
            right = right if upper == np.inf else Call("min", (upper, right))
        return (
            None if form == "condition" else Equation(Call("optimal", (entry_of(control, self.over(control)),)), right)
        )

    def jacobian(self, rate: Tree, row: str, column: str) -> tuple[tuple[Index, ...], Tree]:
        """The row's indices and then the column's, and the derivative in them."""
        rows = self.over(row)
        columns, own = unused(self.groups, self.groups.arrays.get(column, ()), rows), marked(rows, "%")
        slope = renamed(tree_of(self._gradient([column], [Piece(Term(), body_of(rate, own))])[column]), own, rows)
        return rows + columns, self._tree(terms_of(slope), columns, rows)

    def correction(self, kind: str, name: str) -> str:
        state = {costate: state for state, costate in self.costates.items()}.get(name, "")
        if kind == "jacobian":
            row, column = name.split(",")
            return text_of(self.jacobian(self.rates[row], row, column)[1], self.has_pi)
        if kind == "control":
            equation = self.law(name).equation
        elif kind in ("adjoint", "transversality"):
            equation = getattr(self, kind)(state)
        else:
            return ""
        return " = ".join(text_of(side, self.has_pi) for side in equation)
