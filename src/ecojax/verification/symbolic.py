"""A problem's equations in SymPy. They are read from the traced operations, so no text is evaluated."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import jax
import numpy as np
import sympy

from ecojax.core.errors import InputError
from ecojax.core.model import at_time, parameters_of, with_parameters
from ecojax.core.named import Named, label
from ecojax.core.problem import Problem, resolve
from ecojax.simulation.choose import require_ode

_MOST_OPERATIONS = 20_000


def _number(value: Any) -> Any:
    if np.ndim(value):
        raise InputError("The equations use arrays or tables, so they cannot be written out in symbols.")
    if np.asarray(value).dtype == bool:
        return sympy.true if value else sympy.false
    for unit, symbol in ((1.0, 1), (math.pi, sympy.pi)):
        near = Fraction(float(value) / unit).limit_denominator(400) if math.isfinite(value) else None
        if (
            near is not None
            and math.isclose(near * unit, value, rel_tol=1e-15)
            and (symbol != 1 or near.denominator <= 12)
        ):
            return sympy.Rational(near.numerator, near.denominator) * symbol
    return sympy.Float(float(value))


def _as_number(value: Any) -> Any:
    return value if isinstance(value, sympy.Expr) else sympy.Piecewise((1, value), (0, True))


_SAME = (
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "sign",
    "floor",
)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in _SAME},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "gt", "ge")},
    **dict.fromkeys(("stop_gradient", "copy", "copy_p"), lambda value: value),
    **{
        "div": operator.truediv,
        "eq": sympy.Eq,
        "ne": sympy.Ne,
        "and": sympy.And,
        "or": sympy.Or,
        "not": sympy.Not,
    },
    **{"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max, "ceil": sympy.ceiling, "remainder": sympy.Mod},
    "square": lambda value: value**2,
    "select_n": lambda holds, no, yes: yes if yes == no else sympy.Piecewise((yes, holds), (no, True)),
}


def _interpret(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    constants = [_number(value) for value in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    # Definitions that reuse one another can grow exponentially when written out.
    sizes: dict[Any, int] = {}

    def read(variable: Any) -> Any:
        return _number(variable.val) if hasattr(variable, "val") else known[variable]

    for equation in jaxpr.eqns:
        size = 1 + sum(sizes.get(v, 0) for v in equation.invars if not hasattr(v, "val"))
        if size > _MOST_OPERATIONS:
            raise InputError("The equations are too long to write out in symbols.")
        name, arguments, options = equation.primitive.name, list(map(read, equation.invars)), equation.params
        inner = options.get("jaxpr") or options.get("call_jaxpr")
        if name in ("jit", "custom_jvp_call") and options.get("name") != "remainder":
            results = _interpret(inner, arguments)
        elif name == "integer_pow":
            results = [arguments[0] ** options["y"]]
        elif name == "convert_element_type":
            results = [arguments[0] if options["new_dtype"] == np.dtype(bool) else _as_number(arguments[0])]
        elif (name := options.get("name", name)) in _OPERATIONS:
            results = [_OPERATIONS[name](*arguments)]
        else:
            raise InputError(f"The equations use '{name}', which cannot be written out in symbols.")
        known.update(zip(equation.outvars, results, strict=True))
        sizes.update(dict.fromkeys(equation.outvars, size))
    return list(map(read, jaxpr.outvars))


def text(expression: Any) -> str:
    return sympy.sstr(expression, full_prec=False).replace("**", "^").replace("Abs(", "abs(")


class Algebra:
    """The equations of an ODE problem, and Pontryagin's conditions for H = sign running + costates . rates."""

    def __init__(self, problem: Problem, costates: Mapping[str, str] | None = None, sign: int = 1) -> None:
        require_ode(problem, "Writing out equations")
        self.problem, self.sign, model = problem, sign, problem.model
        numbers = [name for name in (*parameters_of(model), *problem.weights) if not _is_called(problem, name)]
        names = ["t", *model.states, *model.controls, *numbers]
        self.symbols = {name: sympy.Symbol(name, real=True) for name in names}

        def everything(*values: Any) -> list[Any]:
            named = label(names, values)
            t, x, u = (
                named.t,
                *(Named((k, named[k]) for k in group) for group in (model.states, model.controls)),
            )
            given = {name: named[name] for name in numbers}
            p = Named(
                {k: resolve(problem, v) if k in problem.initial else v for k, v in vars(problem.values).items()} | given
            )
            rates = with_parameters(model, given).rates(t, x, u)
            return [
                *(rates[name] for name in model.states),
                problem.running_cost(t, x, u, p) if problem.running_cost else 0.0,
                problem.terminal_cost(t, x, p) if problem.terminal_cost else 0.0,
                *(c.quantity(t, x, p) if c.kind == "final" else c.quantity(t, x, u, p) for c in problem.constraints),
            ]

        found, size = (
            _interpret(jax.make_jaxpr(everything)(*np.ones(len(names))), list(self.symbols.values())),
            len(model.states),
        )
        self.rates = dict(zip(model.states, found, strict=False))
        self.running, self.terminal = found[size : size + 2]
        self.quantities = found[size + 2 :]
        self.costates = {
            state: sympy.Symbol((costates or {}).get(state, f"lambda_{state}"), real=True) for state in model.states
        }

    def _priced(self, *kinds: str) -> Any:
        pairs = enumerate(zip(self.problem.constraints, self.quantities, strict=True), start=1)
        return sum(sympy.Symbol(f"nu_{i}", real=True) * quantity for i, (c, quantity) in pairs if c.kind in kinds)

    @functools.cached_property
    def hamiltonian(self) -> Any:
        paired = sum(self.costates[state] * rate for state, rate in self.rates.items())
        return self.sign * self.running + paired + self._priced("always", "total")

    def adjoint(self, state: str) -> Any:
        return -sympy.diff(self.hamiltonian, self.symbols[state])

    def transversality(self, state: str) -> Any:
        return sympy.diff(self.sign * self.terminal + self._priced("final"), self.symbols[state])

    def law(self, control: str) -> tuple[str, Any]:
        """("law", the unclipped control); ("switching", dH/du) if H is linear in it; else ("condition", dH/du)."""
        u = self.symbols[control]
        slope = sympy.diff(self.hamiltonian, u)
        bend = sympy.diff(slope, u)
        if bend == 0 or bend.has(u):
            return "switching" if bend == 0 else "condition", slope
        return "law", sympy.factor_terms(-slope.subs(u, 0) / bend)

    def correction(self, kind: str, name: str) -> str:
        state = {str(costate): state for state, costate in self.costates.items()}.get(name, "")
        if kind == "adjoint":
            return f"{name}' = {text(self.adjoint(state))}"
        if kind == "transversality":
            return f"{name}(T) = {text(self.transversality(state))}"
        if kind == "control":
            form, expression = self.law(name)
            return f"{name if form == 'law' else f'dH/d{name}'} = {text(expression)}"
        if kind == "jacobian":
            row, column = name.split(",")
            return text(sympy.diff(self.rates[row], self.symbols[column]))
        return ""

    def conditions(self) -> list[tuple[str, str, str]]:
        """Each line of the optimality system: its left side as text and as LaTeX, then its right side."""
        lines = [("H", "H", self.hamiltonian)]
        lines += [(f"{q}'", rf"\frac{{d{sympy.latex(q)}}}{{dt}}", self.adjoint(s)) for s, q in self.costates.items()]
        lines += [(f"{q}(T)", f"{sympy.latex(q)}(T)", self.transversality(s)) for s, q in self.costates.items()]
        for name in self.problem.model.controls:
            (form, expression), u = self.law(name), sympy.latex(self.symbols[name])
            left = (name, f"{u}^*") if form == "law" else (f"dH/d{name}", rf"\frac{{\partial H}}{{\partial {u}}}")
            lines.append((*left, expression))
        return lines


def _is_called(problem: Problem, name: str) -> bool:
    """A parameter that the model calls or indexes cannot be one symbol."""
    value = {**parameters_of(at_time(problem.model, 0.0)), **dict.fromkeys(problem.weights, 0.0)}[name]
    return callable(value) or value is None or bool(np.ndim(value))
