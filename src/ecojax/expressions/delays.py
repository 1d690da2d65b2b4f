"""Reading a definition at an earlier time, which reads all that it is written in at that time."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ecojax.core.groups import Index
from ecojax.expressions.indices import body_of, marked, position, shifted, with_distinct_sums
from ecojax.expressions.tree import AT, Call, Entry, Tree, branches, name_of, with_branches


class Shifter(NamedTuple):
    """A file's definitions, at any time.

    Attributes:
        varying: the names that change in time.
        histories: for some definitions, the tree that holds before the `start`.
    """

    definitions: Mapping[str, Tree]
    varying: Collection[str]
    histories: Mapping[str, Tree]
    start: Tree

    def spelt_out(self, tree: Tree) -> Tree:
        """With no definition read at another time."""
        if isinstance(tree, Call) and tree.function == AT:
            return self.at(tree.arguments[0], self.spelt_out(tree.arguments[1]))
        return with_branches(tree, list(map(self.spelt_out, branches(tree)))) if branches(tree) else tree

    def at(self, tree: Tree, time: Tree) -> Tree:
        name = name_of(tree)
        if name is None:
            if isinstance(tree, Call) and tree.function == AT:
                return self.at(tree.arguments[0], self.at(tree.arguments[1], time))
            return with_branches(tree, [self.at(branch, time) for branch in branches(tree)])
        if name not in self.definitions:
            return time if name == "t" else Call(AT, (tree, time)) if name in self.varying else tree
        body = _as_read(self.definitions[name], tree)
        if (value := self.at(body, time)) == body and name not in self.histories:
            return tree
        if name not in self.histories:
            return value
        return Call("if", (Call("<", (time, self.start)), self.at(_as_read(self.histories[name], tree), time), value))


def _as_read(array: Tree, entry: Tree) -> Tree:
    """Its body at the entry's subscripts. One that is shifted beyond either end is 0."""
    if not isinstance(entry, Entry):
        return array
    own: tuple[Index, ...] = marked(entry.over, "@")
    body = shifted(with_distinct_sums(body_of(array, own)), dict(zip(own, entry.subscripts, strict=True)))
    for index, part in zip(entry.over, entry.subscripts, strict=True):
        if part.running and part.offset:
            inside = (
                Call(">=", (position(part), 1.0))
                if part.offset < 0
                else Call("<=", (position(part), float(index.size)))
            )
            body = Call("if", (inside, body, 0.0))
    return body
