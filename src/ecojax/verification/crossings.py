"""The costates' jump where the states cross a threshold, as `derive` shows it.

The time of a crossing moves with the states, so the costates gain a multiple of the threshold's normal. The balance of
H on the two sides fixes that multiple (Bryson and Ho 1975, section 3.6).
"""

from typing import NamedTuple, cast

from ecojax.expressions.differentiation import Differentiator
from ecojax.expressions.formula import Formula
from ecojax.expressions.terms import Term, is_call, negated, terms_of, tree_of
from ecojax.expressions.text import text_of
from ecojax.expressions.tree import Call, Tree, branches, entry_of, free_indices, names_in, nodes_in
from ecojax.expressions.typeset import Equation
from ecojax.verification.conditions import HAMILTONIAN, Conditions, Section, gap_in
from ecojax.verification.jumps import just_after, just_before

_ORDERINGS, _ROUNDINGS = ("<", "<=", ">", ">="), ("sign", "floor", "ceil", "mod")


class Crossing(NamedTuple):
    """The conditions at one threshold.

    Attributes:
        condition: the comparison, as text.
        jumps: each costate just before, with plain names for those just after.
        balance: the equation for H that fixes the multiplier.
    """

    condition: str
    jumps: list[Equation]
    balance: Equation


def _steps_on_states(conditions: Conditions) -> list[Tree]:
    reader = Differentiator(conditions.definitions, set(conditions.rates))
    whole = Call("+", tuple(piece.tree for piece in conditions.pieces()))
    trees = whole, *Formula(whole, conditions.definitions).definitions.values()
    steps = (node for tree in trees for node in nodes_in(tree) if is_call(node, *_ORDERINGS, *_ROUNDINGS))
    return [step for step in dict.fromkeys(steps) if not reader.varying.isdisjoint(names_in(step))]


def _is_one_surface(step: Tree) -> bool:
    return is_call(step, *_ORDERINGS) and not free_indices(step)


def _crossing(conditions: Conditions, condition: Tree) -> Crossing:
    pieces = [conditions.piece(conditions.at_crossings, gap_in(condition))]
    slopes, jumps = conditions.gradient([*conditions.rates, "t"], pieces), []
    for state, name in conditions.costates.items():
        costate = entry_of(name, own := conditions.over(state))
        jump = terms_of(conditions.tree(slopes[state], own))
        jumps.append(Equation(just_before(costate, "t"), tree_of([*terms_of(costate), *jump])))
    ageing = conditions.tree(slopes["t"], ())
    if conditions.reads_timed_parameters(pieces):
        ageing = Call("*", (conditions.at_crossings, Call("partial", (gap_in(condition), "t"))))
    after = Term(1.0, ((just_after(HAMILTONIAN, "t"), 1.0),))
    balance = Equation(just_before(HAMILTONIAN, "t"), tree_of([after, *negated(terms_of(ageing))]))
    sides = (text_of(conditions.named(side), conditions.has_pi) for side in branches(condition))
    return Crossing(f" {cast(Call, condition).function} ".join(sides), jumps, balance)


def crossings_of(conditions: Conditions) -> list[Crossing]:
    """Return one for each comparison on the states in H that is a single surface."""
    return [_crossing(conditions, step) for step in _steps_on_states(conditions) if _is_one_surface(step)]


def corrections_at_thresholds(conditions: Conditions, costate: str) -> str:
    """Return one costate's jump at each threshold, as text."""
    place, lines = list(conditions.costates.values()).index(costate), []
    for condition, jumps, balance in crossings_of(conditions):
        jump, fixing = (" = ".join(text_of(side, conditions.has_pi) for side in e) for e in (jumps[place], balance))
        lines.append(f"at {condition}, {jump}, where {fixing}")
    return "; ".join(lines)


def at_thresholds(conditions: Conditions, crossings: list[Crossing]) -> list[Section]:
    nu = f"`{conditions.at_crossings}`"
    sides = "Minus is just before the crossing at `t`, and plus just after. A plain costate is that just after."
    fixing = (
        f"The equation for H fixes {nu} at each crossing, with the rates, the cost and the controls of each side. "
        "It is 0 if none of them jumps."
    )
    found = [
        Section(f"Jump conditions at {one.condition}", [*one.jumps, one.balance], (sides, fixing)) for one in crossings
    ]
    general = (
        "H has thresholds for each group, or in `sign`, `floor`, `ceil` or `mod` of the states. Write each as `g` = 0. "
        f"The costates just before it are those just after, plus {nu} times the derivatives of `g` in the states. "
        f"H just before is H just after, less {nu} times the derivative of `g` in time."
    )
    has_others = not all(map(_is_one_surface, _steps_on_states(conditions)))
    return found + [Section("Jump conditions at other thresholds", [], (general,))] * has_others
