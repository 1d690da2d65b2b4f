"""Renaming and shifting the indices of a tree."""

from collections.abc import Iterable, Mapping, Sequence

from ecojax.core.groups import Groups, Index
from ecojax.expressions.terms import joined
from ecojax.expressions.tree import Call, Entry, Reduction, Subscript, Tree, Whole, branches, nodes_in, with_branches


def marked(over: Iterable[Index], mark: str) -> tuple[Index, ...]:
    """Indices over the same groups, under names that no user can give."""
    return tuple(index._replace(name=f"{mark}{k}") for k, index in enumerate(over))


def position(subscript: Subscript) -> Tree:
    if subscript.running is None:
        return subscript.offset + 1.0
    return Call("+", (subscript.running, float(subscript.offset))) if subscript.offset else subscript.running


def shifted(tree: Tree, moves: Mapping[Index, Subscript]) -> Tree:
    """With some free indices replaced. No sum captures a new one."""
    if isinstance(tree, Index):
        return position(moves[tree]) if tree in moves else tree
    if isinstance(tree, Entry):
        parts = ((moves[k] if k and k in moves else Subscript(k), offset) for k, offset in tree.subscripts)
        return tree._replace(subscripts=tuple(Subscript(new.running, new.offset + by) for new, by in parts))
    if isinstance(tree, Reduction):
        own = tree.running
        while any(move.running == own for move in moves.values()) or (own != tree.running and own in nodes_in(tree)):
            own = own._replace(name=own.name + "'")
        return Reduction(tree.function, own, shifted(tree.body, {**moves, tree.running: Subscript(own)}))
    return with_branches(tree, [shifted(branch, moves) for branch in branches(tree)])


def renamed(tree: Tree, old: Sequence[Index], new: Sequence[Index]) -> Tree:
    return shifted(tree, dict(zip(old, map(Subscript, new), strict=True))) if old else tree


def with_distinct_sums(tree: Tree) -> Tree:
    """Each sum's index is named by the number of sums within it, so equal sums are equal trees and none shadows."""
    tree = with_branches(tree, list(map(with_distinct_sums, branches(tree))))
    if not isinstance(tree, Reduction):
        return tree
    own = tree.running._replace(name=f"#{sum(isinstance(node, Reduction) for node in nodes_in(tree))}")
    return Reduction(tree.function, own, renamed(tree.body, [tree.running], [own]))


def body_of(array: Tree, indices: Sequence[Index]) -> Tree:
    """An array's entry at these indices. Where its parts differ, that is a conditional."""
    if not isinstance(array, Whole):
        return array
    body: Tree = 0.0
    for subscripts, part in array.parts:
        moves: dict[Index, Subscript] = {}
        conditions = []
        for index, own in zip(indices, subscripts, strict=True):
            if own.running and own.running not in moves:
                moves[own.running] = Subscript(index)
            else:
                conditions.append(Call("==", (index, shifted(position(own), moves))))
        part = shifted(part, moves)
        body = Call("if", (joined("and", conditions), part, body)) if conditions else part
    return body


def unused(groups: Groups, over: Iterable[Index], taken: Iterable[Index] = ()) -> tuple[Index, ...]:
    """One of the groups' indices for each of these, itself if possible. They differ from each other and the `taken`."""
    found = list(taken)
    first = len(found)
    for index in over:
        options = [other for other in groups.indices.values() if other.root == index.root and other not in found]
        found.append(index if index in options else options[0])
    return tuple(found[first:])


def with_named_sums(tree: Tree, groups: Groups, scope: Sequence[Index]) -> Tree:
    """Each sum runs over one of the groups' own indices, that is not yet in use."""
    if not isinstance(tree, Reduction):
        return with_branches(tree, [with_named_sums(branch, groups, scope) for branch in branches(tree)])
    (own,) = unused(groups, [tree.running], scope)
    return Reduction(
        tree.function, own, with_named_sums(renamed(tree.body, [tree.running], [own]), groups, [*scope, own])
    )
