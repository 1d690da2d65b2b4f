"""Trees as the text that a model file would hold."""

import math
from fractions import Fraction

from ecojax.core.groups import Index, entry_name
from ecojax.expressions.terms import is_call, joined
from ecojax.expressions.tree import (
    AT,
    COMPARISONS,
    INTEGRAL,
    Call,
    Entry,
    Reduction,
    Subscript,
    Tree,
    branches,
    with_branches,
)

CONDITION, SUM, PRODUCT, POWER, ATOM = range(5)
RELATIONS = (*COMPARISONS, "and", "or")
# What stands on the left of an equation.
_FORMS = dict(hamiltonian="H", rate="{}'", final="{}(T)", slope="dH/d{}", optimal="{}*")
# What stands in the conditions at pulses and for chosen constants. A pulse's Hamiltonian bears its number.
_FORMS_OF_PARTS = {
    AT: "{}({})",
    "pulse hamiltonian": "H_{}",
    "partial": "d{}/d{}",
    "cost": "J",
    INTEGRAL: "integral({}, {})",
    "sum over times": "sum_over({}, {})",
}


def as_typed(value: float, has_pi: bool = True) -> Tree:
    """1/7 or 2*pi/365 for the number that was made of it. The name `pi` is then the constant."""
    if math.isfinite(value) and len(f"{abs(value):.15g}".strip("0.")) > 12:
        for unit, factors in ((1.0, []), (math.pi, ["pi"]))[: 1 + has_pi]:
            near = Fraction(abs(value) / unit).limit_denominator(40_000)
            if near.numerator < 10**7 and math.isclose(near * unit, abs(value), rel_tol=1e-15):
                above = joined("*", [float(near.numerator), *factors][near.numerator == 1 :])
                tree = above if near.denominator == 1 else Call("/", (above, float(near.denominator)))
                return tree if value > 0 else Call("negate", (tree,))
    return Call("negate", (-value,)) if value < 0 else value + 0.0


def binding(tree: Tree) -> int:
    """How tightly its outermost operation holds together."""
    function = tree.function if isinstance(tree, Call) else ""
    if function in RELATIONS:
        return CONDITION
    return {"+": SUM, "negate": PRODUCT, "*": PRODUCT, "/": PRODUCT, "^": POWER}.get(function, ATOM)


def without_sign(tree: Tree) -> tuple[bool, Tree]:
    """Whether it begins with a minus that belongs to all of it, and the rest."""
    match tree:
        case Call("negate", (inner,)):
            is_negative, rest = without_sign(inner)
            return not is_negative, rest
        case Call("*" | "/" as function, (first, *others)):
            is_negative, rest = without_sign(first)
            return is_negative, Call(function, (rest, *others))
    return False, tree


def subscript_text(subscript: Subscript, over: Index) -> str:
    if subscript.running is None:
        return over.labels[subscript.offset]
    return subscript.running.name + f"{subscript.offset:+d}" * bool(subscript.offset)


def with_typed_numbers(tree: Tree, has_pi: bool) -> Tree:
    if isinstance(tree, float):
        return as_typed(tree, has_pi)
    return with_branches(tree, [with_typed_numbers(branch, has_pi) for branch in branches(tree)])


def _text(tree: Tree, least: int = CONDITION) -> str:
    is_negative, rest = without_sign(tree)
    if binding(rest) < least or (is_negative and least > SUM):
        return f"({_text(tree)})" if not is_negative or least > SUM else f"-({_text(rest)})"
    if is_negative:
        return "-" + _text(rest, PRODUCT)
    match rest:
        case float():
            return f"{rest:.15g}"
        case Entry(name, over, subscripts):
            return entry_name(name, map(subscript_text, subscripts, over))
        case Index():
            return rest.name
        case Reduction(function, running, body):
            return f"{function}({running.name}, {_text(body)})"
        case Call("+", (first, *others)):
            signed = (
                (" - " if minus else " + ") + _text(part, SUM + minus) for minus, part in map(without_sign, others)
            )
            return _text(first, SUM) + "".join(signed)
        case Call("*", factors):
            return "*".join(_text(factor, PRODUCT) for factor in factors)
        case Call("/", (above, below)):
            return f"{_text(above, PRODUCT)}/{_text(below, POWER)}"
        case Call("^", (base, exponent)):
            return f"{_text(base, ATOM)}^{_text(exponent, ATOM)}"
        case Call(function, sides) if function in RELATIONS:
            is_logic = function not in COMPARISONS
            return f" {function} ".join(
                _text(s, CONDITION if is_logic and is_call(s, *COMPARISONS) else SUM) for s in sides
            )
        case Call("before" | "after" as side, (time,)):
            return _text(time, POWER) + ("-" if side == "before" else "+")
        case Call(function, arguments) if function in _FORMS_OF_PARTS:
            return _FORMS_OF_PARTS[function].format(*map(_text, arguments))
        case Call(function, arguments):
            return _FORMS.get(function, function + "({})").format(", ".join(map(_text, arguments)))
    return str(rest)


def text_of(tree: Tree, has_pi: bool = True, least: int = SUM) -> str:
    """Without `has_pi`, the model has its own meaning for that name. What binds less than `least` is bracketed."""
    return _text(with_typed_numbers(tree, has_pi), least)
