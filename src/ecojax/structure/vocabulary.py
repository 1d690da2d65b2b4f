"""The names that an expression may use when it is typed for a problem that exists already."""

from collections.abc import Mapping

from ecojax.core.cells import summaries_of
from ecojax.core.groups import Groups
from ecojax.core.problem import Problem
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import Vocabulary
from ecojax.expressions.tree import Tree, Whole


def definitions_of(problem: Problem) -> Mapping[str, Tree]:
    written = getattr(problem.model, "definitions", None)
    return written.definitions if isinstance(written, Formula) else {}


def vocabulary_of(problem: Problem, *others: str) -> Vocabulary:
    definitions = definitions_of(problem)
    varying = [*summaries_of(problem), *problem.initial, *problem.bounds, *definitions]
    arrays = {name: tree.over for name, tree in definitions.items() if isinstance(tree, Whole)}
    groups = Groups(problem._groups.indices, problem._groups.arrays | arrays)
    return Vocabulary([*varying, *problem.values, "t", *others], varying, groups, recalls=True)
