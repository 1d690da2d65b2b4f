"""The switching rule of a control that is on or off."""

from typing import NamedTuple

from ecojax.expressions.differentiation import Differentiator
from ecojax.expressions.terms import simplified
from ecojax.expressions.tree import Call, entry_of, names_in
from ecojax.expressions.typeset import Equation
from ecojax.verification.conditions import Conditions


class Switching(NamedTuple):
    """The switching function and the rule, where there are any, and what they mean."""

    function: Equation | None
    rule: Equation | None
    note: str


def _function(conditions: Conditions, control: str) -> Equation | None:
    """dH/du if H is linear in the control, and else H at its upper bound less H at its lower."""
    law, pieces = conditions.law(control), conditions.pieces()
    if law.form == "switching" and not conditions.reads_in_steps([control], pieces):
        return law.equation
    if conditions.over(control) or conditions.is_delayed(control):
        return None
    reading = Differentiator(conditions.definitions, [control]).varying
    part = conditions.total(piece for piece in pieces if not reading.isdisjoint(names_in(piece.tree)))
    off, on = (conditions.with_values(part, {control: conditions.bound(control, side)}) for side in (0, 1))
    name = conditions.unused_name(f"phi_{control}", f"switching_{control}")
    return Equation(name, conditions.named(simplified(Call("+", (on, Call("negate", (off,)))))))


def switching(conditions: Conditions, control: str) -> Switching:
    problem, function = conditions.problem, _function(conditions, control)
    if problem.periods is not None:
        return Switching(
            None,
            None,
            f"`{control}` is on or off for whole periods. No derivative decides that: the costs must be compared.",
        )
    gap = "H at its upper bound less H at its lower"
    if conditions.is_delayed(control):
        gap += ", summed over the times at which H reads that value"
    meaning = "is dH/du" if function and isinstance(function.left, Call) else f"is {gap}"
    if problem.switches is not None:
        note = (
            f"`{control}` is on or off, with switches limited to {problem.switches}. Its switching function "
            f"{meaning}. That is 0 at each switch, unless it jumps there. Elsewhere it may have either sign."
        )
        return Switching(function, None, note)
    note = (
        f"`{control}` is on or off: at whichever bound {problem.sense}s H. Its switching function {meaning}. "
        "Where that stays at 0, the best cost may be approached only by ever faster switching."
    )
    left = Call("optimal", (entry_of(control, conditions.over(control)),))
    return Switching(function, function and Equation(left, conditions.at_a_bound(control, function.left)), note)
