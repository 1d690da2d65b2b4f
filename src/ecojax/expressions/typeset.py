"""Trees as typeset equations, in lines that fit a page."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ecojax.core.groups import Index, split_entry
from ecojax.expressions import markup
from ecojax.expressions.markup import THIN_SPACE, Math, fenced, fraction, scripts, sign, symbol, together, words
from ecojax.expressions.terms import is_call
from ecojax.expressions.text import ATOM, CONDITION, PRODUCT, RELATIONS, SUM, binding, with_typed_numbers, without_sign
from ecojax.expressions.tree import AT, COMPARISONS, INTEGRAL, Call, Entry, Reduction, Subscript, Tree

# In points: what the 345 of LaTeX's article class leave beside an equation's number, and the widest unbroken piece.
LINE, _PIECE, _INDENT = 295, 200, 14
_HAMILTONIAN = Math(r"\mathcal{H}", "<mi>ℋ</mi>", 9)
_D = Math("d", "<mi>d</mi>", 5)
_DT = Math("dt", "<mi>d</mi><mi>t</mi>", 9)
_AT_PULSES = (AT, "before", "after", "pulse hamiltonian", "partial", "cost", "sum over times", "integral", "at_T")
_FENCES = dict(abs=("|", "|"), floor=(r"\lfloor", r"\rfloor"), ceil=(r"\lceil", r"\rceil"))
_FUNCTION_NAMES = dict(log="ln", asin="arcsin", acos="arccos", atan="arctan", sign="sgn")


class Equation(NamedTuple):
    left: Tree
    right: Tree


def name_in_math(name: str) -> Math:
    """Of an entry too, such as `S[old]`."""
    whole, labels = split_entry(name)
    return symbol(whole, list(map(words, labels)))


def _subscript(subscript: Subscript, over: Index) -> Math:
    if subscript.running is None:
        return words(over.labels[subscript.offset])
    index, offset = symbol(subscript.running.name, lowered=True), subscript.offset
    return index + sign("+" if offset > 0 else "-", 8) + markup.number(abs(offset)) if offset else index


def _led_by(first: Math, pieces: Sequence[Math]) -> list[Math]:
    return [first + pieces[0], *pieces[1:]]


def _whole(tree: Tree, least: int = CONDITION) -> Math:
    return together(_pieces(tree, least))


def _pieces(tree: Tree, least: int = CONDITION) -> list[Math]:
    """A line may end between any two."""
    is_negative, rest = without_sign(tree)
    if (is_negative and least > SUM) or (binding(rest) < least and not is_negative):
        pieces = fenced(_pieces(tree))
    else:
        pieces = _led_by(sign("-", 8), _pieces(rest, PRODUCT)) if is_negative else _unsigned(rest)
    return [together(pieces)] if sum(piece.width for piece in pieces) <= _PIECE else pieces


def _terms(parts: Sequence[Tree]) -> list[list[Math]]:
    """The pieces of each term of a sum."""
    signed = map(without_sign, parts[1:])
    return [
        _pieces(parts[0], SUM),
        *(_led_by(sign("-" if minus else "+"), _pieces(part, SUM + minus)) for minus, part in signed),
    ]


def _product(factors: Sequence[Tree]) -> list[Math]:
    pieces: list[Math] = []
    # A sum reaches over all that follows it.
    ordered = sorted(factors, key=lambda factor: isinstance(factor, Reduction))
    for k, factor in enumerate(ordered):
        is_open = isinstance(factor, Reduction) and k + 1 < len(ordered)
        own = fenced(_pieces(factor)) if is_open else _pieces(factor, PRODUCT)
        if pieces and own[0].latex[0].isdigit():
            own = _led_by(sign("*"), own)
        elif pieces:
            own = _led_by(dataclasses.replace(THIN_SPACE, is_a_factor=True), own)
        pieces += own
    return pieces


def _listed(arguments: Sequence[Tree]) -> list[Math]:
    pieces: list[Math] = []
    for k, argument in enumerate(arguments, start=1):
        *most, last = _pieces(argument)
        pieces += [*most, last + sign(",", 5) if k < len(arguments) else last]
    return [together(pieces)] if sum(piece.width for piece in pieces) <= _PIECE else pieces


def _cases(tree: Tree) -> Math:
    rows = []
    while isinstance(tree, Call) and tree.function == "if":
        condition, first, tree = tree.arguments
        rows.append([_whole(first), words("if ") + _whole(condition)])
    return markup.grid([*rows, [_whole(tree), words("otherwise")]], "cases")


def _power(base: Tree, exponent: Math) -> list[Math]:
    is_open = isinstance(base, Reduction) or is_call(base, "exp", "if", INTEGRAL) or "^" in _whole(base).latex[-8:]
    *most, last = fenced(_pieces(base)) if is_open and binding(base) == ATOM else _pieces(base, ATOM)
    return [*most, scripts(last, above=exponent)]


def _left_side(form: str, inner: Math) -> Math:
    if form == "rate":
        return fraction(_D + inner, _DT)
    if form == "slope":
        return fraction(sign("partial", 6) + _HAMILTONIAN, sign("partial", 6) + inner)
    return inner + fenced([symbol("t_f")])[0] if form == "final" else scripts(inner, above=Math("*", "<mo>∗</mo>", 5))


def _function(function: str, arguments: Sequence[Tree]) -> list[Math]:
    inside = _listed(arguments)
    if function in _FENCES:
        return fenced(inside, *_FENCES[function])
    if function == "sqrt":
        return [markup.root(*inside)] if len(inside) == 1 else _power(arguments[0], _whole(Call("/", (1.0, 2.0))))
    if function == "exp" and inside[0].width < 45 and "frac" not in inside[0].latex and len(inside) == 1:
        return [scripts(symbol("e"), above=inside[0])]
    if function == "if" and (cases := _cases(Call("if", tuple(arguments)))).width <= _PIECE:
        return [cases]
    return _led_by(markup.upright(_FUNCTION_NAMES.get(function, function)), fenced(inside))


def _at_pulses(form: str, parts: Sequence[Tree]) -> list[Math]:
    """The notation of the conditions at pulses and for chosen constants."""
    shown = list(map(_whole, parts))
    match form:
        case "before" | "after":
            return [scripts(_whole(parts[0], ATOM), above=sign("-" if form == "before" else "+", 6))]
        case "pulse hamiltonian":
            return [scripts(_HAMILTONIAN, shown[0])]
        case "partial":
            return [fraction(*(sign("partial", 6) + side for side in shown))]
        case "cost":
            return [Math(r"\mathcal{J}", "<mi>𝒥</mi>", 9)]
        case "sum over times":
            return _led_by(scripts(sign("sum"), shown[0]), _pieces(parts[1], PRODUCT))
        case "integral":
            *most, last = _led_by(sign("int"), _pieces(parts[0], PRODUCT))
            return [*most, last + THIN_SPACE + _DT]
        case "at_T":
            *most, last = fenced(_pieces(parts[0]), "[", "]")
            return [*most, scripts(last, symbol("t_f"))]
    return [shown[0] + fenced([shown[1]])[0]]


def _unsigned(tree: Tree) -> list[Math]:
    match tree:
        case float():
            return [markup.number(tree)]
        case Entry(name, over, subscripts):
            return [symbol(name, list(map(_subscript, subscripts, over)))]
        case Index():
            return [symbol(tree.name)]
        case Reduction(function, running, body):
            index = symbol(running.name, lowered=True)
            operator = scripts(sign(function), index)
            below = f"<munder>{sign(function).mathml}{index.row}</munder>"
            return _led_by(Math(operator.latex, below, max(18, 0.8 * index.width)), _pieces(body, PRODUCT))
        case Call(function, (str() as variable, body)) if function == INTEGRAL:
            *most, last = _led_by(sign("int"), _pieces(body, PRODUCT))
            return [*most, last + THIN_SPACE + _D + symbol(variable)]
        case Call("words", (str() as text,)):
            return [words(text)]
        case Call("hamiltonian", _):
            return [_HAMILTONIAN]
        case Call("rate" | "final" | "slope" | "optimal" as form, (inner,)):
            return [_left_side(form, _whole(inner))]
        case Call(form, parts) if form in _AT_PULSES:
            return _at_pulses(form, parts)
        case Call("+", parts):
            return [piece for term in _terms(parts) for piece in term]
        case Call("*", factors):
            return _product(factors)
        case Call("/", (above, below)):
            stacked = fraction(_whole(above), _whole(below))
            is_narrow = stacked.width <= _PIECE
            return [stacked] if is_narrow else _pieces(above, PRODUCT) + _led_by(sign("/", 6), _pieces(below, ATOM))
        case Call("^", (base, exponent)):
            return _power(base, _whole(exponent))
        case Call(function, (first, *others)) if function in RELATIONS:
            link, least = (sign(function, 14), SUM) if function in COMPARISONS else (words(f" {function} "), CONDITION)
            own = [_pieces(side, SUM if is_call(side, "and", "or") else least) for side in (first, *others)]
            return own[0] + [piece for side in own[1:] for piece in _led_by(link, side)]
        case Call(function, arguments):
            return _function(function, arguments)
    return [symbol(str(tree))]


def typeset(tree: Tree, has_pi: bool = True) -> Math:
    return _whole(with_typed_numbers(tree, has_pi))


def lines_of(equations: Sequence[Equation], has_pi: bool = True) -> list[tuple[Math, list[Math]]]:
    """Each left side, and its right side in lines."""
    lefts = [typeset(left) for left, _ in equations]
    room, found = LINE - max((left.width for left in lefts), default=0), []
    for left, (_, right) in zip(lefts, equations, strict=True):
        right = with_typed_numbers(right, has_pi)
        terms = _terms(right.arguments) if isinstance(right, Call) and right.function == "+" else [_pieces(right)]
        lines: list[Math] = []
        for term in terms:
            for k, piece in enumerate(term):
                # A term that needs several pieces begins its own line.
                is_apart = not lines or (k == 0 and len(term) > 1)
                if not is_apart and lines[-1].width + piece.width <= room - _INDENT * (len(lines) > 1):
                    lines[-1] += piece
                else:
                    lines.append(sign("*") + piece if piece.is_a_factor else piece)
        found.append((left, lines))
    return found


def latex_of(lines: Iterable[tuple[Math, Sequence[Math]]]) -> str:
    """It needs amsmath."""
    onwards = " \\notag \\\\*\n    &\\quad {} "
    rows = (f"  {left.latex} &= {onwards.join(line.latex for line in right)}" for left, right in lines)
    return "{\\allowdisplaybreaks\n\\begin{align}\n" + " \\\\\n".join(rows) + "\n\\end{align}}"
