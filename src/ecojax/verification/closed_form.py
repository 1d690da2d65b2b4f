"""SymPy's search for R0 in closed form. It runs as a process of its own, so that it can be stopped.

A `Question` comes pickled on standard input. Each finding is pickled to standard output as soon as it is made.
"""

import math
import pickle
import random
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from ecojax.expressions.terms import joined, simplified, term_of, tree_of, without_leading_minus
from ecojax.expressions.tree import UNARY, Call, Tree


class Question(NamedTuple):
    """Its trees read only states and `numbers`.

    Attributes:
        infections: for each infected state.
        state: the disease-free values of the other states.
        totals: trees that are 0 there, for a continuum.
        numbers: the values of the parameters, and of the definitions in them.
    """

    rates: dict[str, Tree]
    infections: dict[str, Tree]
    state: dict[str, float]
    totals: list[Tree]
    numbers: dict[str, float]


class _NoFormula(Exception):
    """Its message says why."""


class _Algebra:
    def __init__(self, question: Question) -> None:
        import sympy

        self.sympy, self.question = sympy, question
        self.symbols = {name: sympy.Symbol(name, positive=True) for name in question.rates}
        self.symbols |= {k: sympy.Symbol(k, real=True, positive=v >= 0 or None) for k, v in question.numbers.items()}
        self.values = {self.symbols[name]: value for name, value in question.numbers.items()}
        renamed = dict(abs="Abs", min="Min", max="Max")
        self.functions = {name: getattr(sympy, renamed.get(name, name), None) for name in (*UNARY, "min", "max")}

    def read(self, tree: Tree) -> Any:
        if not isinstance(tree, Call):
            return self.sympy.nsimplify(tree, rational=True) if isinstance(tree, float) else self.symbols[str(tree)]
        first, *rest = map(self.read, tree.arguments)
        match tree.function:
            case "+" | "*":
                return (self.sympy.Add if tree.function == "+" else self.sympy.Mul)(first, *rest)
            case "negate" | "/" | "^":
                return -first if not rest else first / rest[0] if tree.function == "/" else first ** rest[0]
        if not (function := self.functions.get(tree.function)):
            raise _NoFormula("the equations have a conditional or a function that SymPy was not given")
        return function(first, *rest)

    def written(self, expression: Any) -> Tree:
        if expression.is_Symbol or expression.is_Number:
            return expression.name if expression.is_Symbol else float(expression)
        if expression.is_Add:
            terms = sorted(expression.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
            return joined("+", list(map(self.written, terms)))
        if expression.is_Mul:
            product = joined("*", list(map(self.written, expression.as_ordered_factors())))
            return tree_of([without_leading_minus(term_of(product), lambda factor: True)])
        if expression.is_Pow:
            base, exponent = map(self.written, expression.args)
            root = Call("sqrt", (base,))
            return (
                root if exponent == 0.5 else Call("/", (1.0, root)) if exponent == -0.5 else Call("^", (base, exponent))
            )
        if name := next((name for name, function in self.functions.items() if function is expression.func), None):
            return Call(name, tuple(map(self.written, expression.args)))
        if expression.is_number and expression.is_real:
            return float(expression)
        raise _NoFormula(f"SymPy's answer needs {expression.func.__name__}")

    def shortest(self, expression: Any) -> Any:
        # To SymPy, exp(9123/3488) is a polynomial of degree 9123, and factoring that does not end.
        hidden = {call: self.sympy.Dummy() for call in self.sympy.S(expression).atoms(self.sympy.Function)}
        factored = self.sympy.factor(self.sympy.S(expression).xreplace(hidden))
        return min(expression, factored.xreplace({v: k for k, v in hidden.items()}), key=self.sympy.count_ops)

    def tree(self, expression: Any) -> Tree:
        return simplified(self.written(expression))

    def disease_free(self) -> dict[Any, Any]:
        question, symbols = self.question, self.symbols
        healthy = {symbols[name]: 0 for name in question.infections}
        rates = {symbols[name]: self.read(question.rates[name]).subs(healthy) for name in question.state}
        absent = {symbols[name]: 0 for name, value in question.state.items() if value == 0}
        # A state that is empty only because some parameter is 0 is an unknown too.
        while filled := [x for x in absent if rates[x].subs(absent) not in (0, self.sympy.nan)]:
            absent = {x: 0 for x in absent if x not in filled}
        unknowns = [x for x in rates if x not in absent]
        equations = [rates[x].subs(absent) for x in unknowns] + [self.read(t).subs(absent) for t in question.totals]
        equations = [top for equation in equations if (top := self.sympy.numer(self.sympy.together(equation))) != 0]
        options = self.sympy.solve(equations, unknowns, dict=True, check=False, simplify=False) if unknowns else [{}]
        slack = 1e-9 * max(question.state.values(), default=0)
        for option in options:
            found = {x.name: option.get(x, x).subs(self.values).evalf() for x in unknowns}
            if all(
                v.is_real and v.is_number and math.isclose(v, question.state[k], rel_tol=1e-6, abs_tol=slack)
                for k, v in found.items()
            ):
                return healthy | absent | {x: self.shortest(value) for x, value in option.items()}
        raise _NoFormula("SymPy found no formula for the disease-free state")

    def radius(self, block: Any) -> Any:
        """Of an irreducible block of the next-generation matrix."""
        import numpy as np

        generic = random.Random(0)
        numbers = block.subs({x: generic.uniform(0.1, 0.4) for x in sorted(block.free_symbols, key=str)})
        sizes = np.abs(np.linalg.eigvals(np.array(numbers.evalf(), dtype=complex)))
        count, trace = int((sizes > 1e-5 * sizes.max()).sum()), block.trace()
        if count <= 1:
            return trace
        if count > 2:
            raise _NoFormula(f"it is a root of a polynomial of degree {count}")
        pairs = [(i, j) for j in range(block.rows) for i in range(j)]
        loops = self.shortest(sum(block[i, j] * block[j, i] for i, j in pairs))
        if trace == 0:
            return self.sympy.Pow(loops, self.sympy.S.Half, evaluate=False)
        own = sum(block[i, i] * block[j, j] for i, j in pairs)
        spread = (block[0, 0] - block[1, 1]) ** 2 if block.rows == 2 else trace**2 - 4 * own
        return (trace + self.sympy.sqrt(spread + 4 * loops)) / 2

    def findings(self) -> Iterator[dict[str, object]]:
        question, sympy = self.question, self.sympy
        state, infected = self.disease_free(), [self.symbols[name] for name in question.infections]
        yield dict(state={name: self.tree(sympy.S(state[self.symbols[name]])) for name in question.rates})

        def slopes(terms: list[Any]) -> Any:
            healthy = sympy.Matrix(terms).jacobian(infected).subs(dict.fromkeys(infected, 0))
            return healthy.subs(state).applyfunc(self.shortest)

        terms = [self.read(tree) for tree in question.infections.values()]
        new = slopes(terms)
        moves = slopes(
            [
                sympy.expand_mul(f - self.read(question.rates[k]), deep=False)
                for k, f in zip(question.infections, terms, strict=True)
            ]
        )
        yield {name: [list(map(self.tree, row)) for row in m.tolist()] for name, m in (("F", new), ("V", moves))}

        # With a symbol for each entry, the inverse keeps them whole, as a paper would.
        entries = {value: sympy.Dummy(positive=True) for value in (*new, *moves) if value != 0}
        short, plain = (m.applyfunc(lambda value: entries.get(value, 0)) for m in (new, moves))
        fed = [k for k in range(new.rows) if any(new.row(k))]
        generation = (short * plain.inv(method="LU")).extract(fed, fed).applyfunc(self.shortest)
        generation = generation.subs({dummy: value for value, dummy in entries.items()}).applyfunc(self.shortest)
        radii = [self.radius(generation.extract(own, own)) for own in generation.strongly_connected_components()]
        trees = [self.tree(radius) for radius in dict.fromkeys(radii) if radius != 0]
        yield dict(R0=joined("max", trees))


def _answer(question: Question) -> Iterator[dict[str, object]]:
    try:
        yield from _Algebra(question).findings()
    except _NoFormula as reason:
        yield dict(reason=str(reason))


if __name__ == "__main__":
    for finding in _answer(pickle.load(sys.stdin.buffer)):
        pickle.dump(finding, sys.stdout.buffer)
        sys.stdout.buffer.flush()
