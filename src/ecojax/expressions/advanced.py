"""Advanced terms. What H owes to `x(t - lag)` counts for `x` at the time t + lag, if that is before the end."""

from collections.abc import Iterable
from typing import NamedTuple

from ecojax.core.errors import InputError
from ecojax.expressions.delays import Shifter
from ecojax.expressions.indices import marked, renamed
from ecojax.expressions.terms import Term, bracket, is_call, replaced, simplified, term_of, terms_of, times, tree_of
from ecojax.expressions.tree import AT, Call, Tree, branches, free_indices, name_of, nodes_in


def _less(first: Tree, second: Tree) -> Tree:
    return simplified(Call("+", (first, Call("negate", (second,)))))


def _tidied(tree: Tree) -> Tree:
    """With `x` for `x(t + tau - tau)`."""

    def present(node: Tree) -> Tree | None:
        return branches(node)[0] if is_call(node, AT) and branches(node)[1] == "t" else None

    return simplified(replaced(simplified(tree), present))


class Advancer(NamedTuple):
    """For a problem that runs from the shifter's start until `end`."""

    shifter: Shifter
    end: Tree

    def term(self, terms: Iterable[Term], time: Tree) -> Term:
        """From the terms of a derivative in something that is read at that `time`."""
        lag, slope = _less("t", time), bracket(terms)
        if lag == 0:
            return slope
        if any(self.shifter.at(tree, 0.0) != tree for tree in (lag, self.end)):
            raise InputError(
                "A lag or the horizon is written in the time, so the advanced terms cannot be written out."
            )
        last, start = _less(self.end, lag), self.shifter.start
        if isinstance(last, float) and isinstance(start, float) and last <= start:
            return Term(0.0)
        # Under other names, the lag's indices cannot be caught by a sum within the terms.
        own = free_indices(lag)
        apart = marked(own, "&")
        later = self.shifter.at(tree_of([slope._replace(coefficient=1.0)]), Call("+", ("t", renamed(lag, own, apart))))
        # A definition that is back at the present is past its history.
        too_early = Call("<", ("t", start))
        body = simplified(replaced(_tidied(renamed(later, apart, own)), lambda n: 0.0 if n == too_early else None))
        return times(Term(slope.coefficient), term_of(simplified(Call("if", (Call("<", ("t", last)), body, 0.0)))))


def cut_off(term: Term) -> tuple[Tree, Term] | None:
    """Of a term that ends at some time: the condition, and the term until then."""
    match term.factors:
        case ((Call("if", (Call("<", ("t", _)) as condition, body, 0.0)), 1.0),):
            return condition, times(Term(term.coefficient), term_of(body))
    return None


def with_shared_cut_offs(terms: Iterable[Term]) -> list[Term]:
    """Those that end at one time as one term, after the rest."""
    lasting: list[Term] = []
    ending: dict[Tree, list[Term]] = {}
    for term in terms:
        if found := cut_off(term):
            ending.setdefault(found[0], []).extend(terms_of(_tidied(tree_of([found[1]]))))
        else:
            lasting.append(term)
    for condition, own in ending.items():
        total = bracket(own)
        sign = -1.0 if total.coefficient < 0 else 1.0
        body = tree_of([times(Term(sign), total)])
        lasting += [Term(sign, ((Call("if", (condition, body, 0.0)), 1.0),))] * (body != 0)
    return lasting


def after_all_cut_offs(tree: Tree) -> Tree:
    return simplified(replaced(tree, lambda node: 0.0 if is_call(node, "<") and branches(node)[0] == "t" else None))


def may_be_now(time: Tree) -> bool:
    """As t + tau[i] - tau[j] is, for j = i."""
    entries = {node for node in nodes_in(time) if name_of(node)}
    return len(entries) > len(set(map(name_of, entries)))
