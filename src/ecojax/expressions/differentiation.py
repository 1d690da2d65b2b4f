"""Derivatives of trees, in reverse, through definitions that keep their names."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from ecojax.core.errors import InputError
from ecojax.core.groups import Index
from ecojax.expressions.indices import body_of, marked, position, renamed, shifted, with_distinct_sums
from ecojax.expressions.parser import Vocabulary, parse
from ecojax.expressions.terms import (
    Term,
    bracket,
    collected,
    is_call,
    joined,
    raised,
    scaled,
    simplified,
    term_of,
    terms_of,
    times,
    tree_of,
)
from ecojax.expressions.tree import (
    AT,
    Call,
    Entry,
    Reduction,
    Subscript,
    Tree,
    Whole,
    entry_of,
    free_indices,
    name_of,
    names_in,
    nodes_in,
)

MOST_NODES, _LONG = 20_000, 30
# For each function of x, or of x and y, its partial derivatives.
_SLOPES = {
    **dict(exp="exp(x)", log="1/x", log10="1/(x*log(10))", log2="1/(x*log(2))", sqrt="1/(2*sqrt(x))", abs="sign(x)"),
    **dict(sin="cos(x)", cos="-sin(x)", tan="1/cos(x)^2", sinh="cosh(x)", cosh="sinh(x)", tanh="1 - tanh(x)^2"),
    **dict(asin="1/sqrt(1 - x^2)", acos="-1/sqrt(1 - x^2)", atan="1/(1 + x^2)", mod="1; -floor(x/y)"),
    "^": "y*x^(y - 1); log(x)*x^y",
}


class Piece(NamedTuple):
    """The sum, over some indices, of a weight that counts as constant times a tree."""

    weight: Term
    tree: Tree
    summed: tuple[Index, ...] = ()


Partials = dict[tuple[Tree, tuple[Index, ...]], list[Term]]
"""By each name or entry that is read, and the sums that it stands in."""


def places(over: Iterable[Index]) -> tuple[Index, ...]:
    """The indices in which the derivative in an array is written."""
    return marked(over, "$")


def require_short(tree: Tree) -> Tree:
    """Definitions that reuse one another can grow exponentially when written out."""
    if next(itertools.islice(nodes_in(tree), MOST_NODES, None), None) is not None:
        raise InputError("The equations are too long to write out in symbols.")
    return tree


@functools.cache
def _slopes_of(function: str) -> list[Tree]:
    return [parse(text, Vocabulary("xy")) for text in _SLOPES[function].split(";")] if function in _SLOPES else []


def _vanishes(tree: Tree, subscript: Subscript) -> bool:
    """Whether it is 0 wherever that subscript is beyond an end."""
    if isinstance(tree, Call) and tree.function in ("+", "negate"):
        return all(_vanishes(part, subscript) for part in tree.arguments)
    return isinstance(tree, Entry) and subscript in tree.subscripts


def _needs_a_guard(term: Term, subscript: Subscript) -> bool:
    reading = [(f, exponent) for f, exponent in term.factors if subscript.running in free_indices(f)]
    calls = (node.function for f, _ in reading for node in nodes_in(f) if isinstance(node, Call))
    is_finite = all(exponent > 0 for _, exponent in reading) and set(calls) <= {"+", "negate", "*"}
    return not (is_finite and any(_vanishes(f, subscript) for f, _ in reading))


def _summed(term: Term, index: Index) -> Term:
    for pair in term.factors:
        match pair:
            case Call("if", (Call("==", (first, Index() as only)), tree, 0.0)), 1.0 if first == index != only:
                kept = times(term, Term(1.0, ((pair[0], -1.0),)), term_of(tree))
                return kept._replace(factors=tuple((renamed(f, [index], [only]), n) for f, n in kept.factors))
    inside = tuple(pair for pair in term.factors if index in free_indices(pair[0]))
    total = term_of(Reduction("sum", index, tree_of([Term(1.0, inside)])) if inside else float(index.size))
    return times(Term(term.coefficient, tuple(pair for pair in term.factors if pair not in inside)), total)


def _placed(leaf: Tree, summed: Sequence[Index], term: Term) -> Term:
    """What a term of the partial derivative in one entry adds to the derivative at the array's `places`."""
    moves: dict[Index, Subscript] = {}
    conditions: list[Tree] = []
    for index, own in zip(places(leaf.over), leaf.subscripts, strict=True) if isinstance(leaf, Entry) else ():
        if own.running and own.running in summed and own.running not in moves:
            moves[own.running] = Subscript(index, -own.offset)
        else:
            conditions.append(Call("==", (index, shifted(position(own), moves))))
    term = times(Term(term.coefficient, tuple((shifted(f, moves), exponent) for f, exponent in term.factors)))
    for index in reversed(summed):
        term = term if index in moves else _summed(term, index)
    for move in moves.values():
        if move.running and move.offset and _needs_a_guard(term, move):
            relation, edge = (">", -move.offset) if move.offset < 0 else ("<=", move.running.size - move.offset)
            conditions.append(Call(relation, (move.running, float(edge))))
    if not conditions:
        return term
    guarded = Call("if", (joined("and", conditions), tree_of([term._replace(coefficient=1.0)]), 0.0))
    return Term(term.coefficient, ((guarded, 1.0),))


class Differentiator:
    """In the `variables`.

    Args:
        definitions: each after those that it uses.
        is_price: whether a factor holds a costate or a multiplier. Terms are collected around those.
        advance: from the terms of a derivative in a variable at another time, and that time, what they add to the
            derivative in the variable itself. Without it such a reading counts as constant.
    """

    def __init__(
        self,
        definitions: Mapping[str, Tree],
        variables: Collection[str],
        is_price: Callable[[Tree], bool] = lambda factor: False,
        advance: Callable[[Iterable[Term], Tree], Term] | None = None,
    ) -> None:
        self.varying, self.is_price, self.advance = set(variables), is_price, advance
        self.definitions: dict[str, Tree] = {}
        for name, tree in definitions.items():
            if self.varying.intersection(names_in(tree)):
                self.definitions[name] = tree
                self.varying.add(name)

    def gradient(self, pieces: Iterable[Piece], by_name: bool = False) -> dict[str, list[Term]]:
        """Of their sum. A variable that it does not read has no terms.

        With `by_name`, a long derivative in a definition stands as a "slope", and is listed under that definition.
        """
        found: dict[str, list[Term]] = defaultdict(list)

        def add(weight: Term, tree: Tree, summed: tuple[Index, ...]) -> None:
            for (leaf, inner), terms in self._partials(with_distinct_sums(tree)).items():
                read, own = leaf, scaled(terms, weight)
                if self.advance and isinstance(leaf, Call):
                    read, own = leaf.arguments[0], [self.advance(own, leaf.arguments[1])]
                found[str(name_of(read))] += [_placed(read, summed + inner, term) for term in own]

        for piece in pieces:
            add(*piece)
        for name, tree in reversed(self.definitions.items()):
            over = tree.over if isinstance(tree, Whole) else ()
            terms = sorted(collected(found.pop(name, ()), self.is_price), key=lambda term: term.coefficient < 0)
            weight, own = require_short(tree_of([bracket(terms)])), marked(over, "@")
            if by_name and len(list(nodes_in(weight))) > _LONG:
                found[name], weight = terms, Call("slope", (entry_of(name, places(over)),))
            add(term_of(renamed(weight, places(over), own)), body_of(tree, own), own)
        return defaultdict(list, {name: collected(terms, self.is_price) for name, terms in found.items()})

    def written_out(self, tree: Tree) -> Tree:
        """Without the definitions that read a variable."""

        def opened(leaf: Tree) -> Tree:
            if (name := name_of(leaf)) not in self.definitions:
                return leaf
            body = self.definitions[str(name)]
            if isinstance(leaf, Entry):
                own = marked(leaf.over, "@")
                body = shifted(body_of(body, own), dict(zip(own, leaf.subscripts, strict=True)))
                for part in (part for part in leaf.subscripts if part.running and part.offset):
                    within = (Call(">=", (position(part), 1.0)), Call("<=", (position(part), float(part.running.size))))  # type: ignore[union-attr]
                    body = Call("if", (within[part.offset > 0], body, 0.0))
            return self.written_out(body)

        return require_short(simplified(tree, opened))

    def _partials(self, tree: Tree) -> Partials:
        found: Partials = defaultdict(list)
        for term in terms_of(tree):
            for factor, exponent in term.factors:
                rest = times(term, Term(exponent, ((factor, -1.0),)))
                for key, slope in self._of_factor(factor).items():
                    found[key] += scaled([bracket(slope)] if rest.factors else slope, rest)
        return found

    def _of_factor(self, factor: Tree) -> Partials:
        if isinstance(factor, Reduction):
            others = Term() if factor.function == "sum" else times(term_of(factor), raised(factor.body, -1.0))
            inner = self._partials(factor.body).items()
            return {(leaf, (factor.running, *summed)): scaled(terms, others) for (leaf, summed), terms in inner}
        if not isinstance(factor, Call):
            return {(factor, ()): [Term()]} if name_of(factor) in self.varying else {}
        if is_call(factor, "+") or term_of(factor).factors != ((factor, 1.0),):
            return self._partials(factor)
        first, *rest = factor.arguments
        if factor.function == AT:
            return {(factor, ()): [Term()]} if self.advance and name_of(first) in self.varying else {}
        if factor.function in ("min", "max"):
            other = joined(factor.function, rest)
            return self._of_branches(Call("<=" if factor.function == "min" else ">=", (first, other)), first, other)
        if factor.function == "if":
            return self._of_branches(first, *rest)
        found: Partials = defaultdict(list)
        given: dict[Tree, Tree] = dict(zip("xy", factor.arguments, strict=False))
        for argument, slope in zip(factor.arguments, _slopes_of(factor.function), strict=False):
            for key, terms in self._partials(argument).items():
                found[key].append(times(term_of(simplified(slope, lambda leaf: given.get(leaf, leaf))), bracket(terms)))
        return found

    def _of_branches(self, condition: Tree, *branches: Tree) -> Partials:
        both = list(map(self._partials, branches))
        return {
            key: [term_of(simplified(Call("if", (condition, *(tree_of(side.get(key, ())) for side in both)))))]
            for key in both[0] | both[1]
        }
