"""A Python function as a tree. It is read from the traced operations, so no text is evaluated."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.groups import Index, shape_of
from ecojax.expressions.differentiation import MOST_NODES
from ecojax.expressions.indices import marked
from ecojax.expressions.terms import is_call
from ecojax.expressions.tree import AT, UNARY, Call, Entry, Reduction, Subscript, Tree, branches, whole_over
from ecojax.tracing.jaxprs import RECALL

Place = Sequence[Subscript]


class _Array(NamedTuple):
    """`at` gives an entry. An axis along which nothing varies has no index."""

    at: Callable[[Place], Tree]
    axes: tuple[Index | None, ...] = ()
    nodes: int = 1


def _call(function: str) -> Callable[..., Tree]:
    return lambda *arguments: Call(function, arguments)


def _chained(function: str, first: Tree, second: Tree) -> Tree:
    return Call(function, (*(branches(first) if is_call(first, function) else [first]), second))


_RENAMED = {"neg": "negate", "div": "/", "pow": "^", "remainder": "mod", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ENTRYWISE: dict[str, Callable[..., Tree]] = {
    **{name: _call(name) for name in (*UNARY, "min", "max", "and", "or")},
    **{name: _call(function) for name, function in (_RENAMED | {"eq": "=="}).items()},
    **dict.fromkeys(("stop_gradient", "copy", "copy_p", "convert_element_type"), lambda value: value),
    "add": lambda a, b: _chained("+", a, b),
    "sub": lambda a, b: _chained("+", a, Call("negate", (b,))),
    "mul": lambda a, b: _chained("*", a, b),
    "not": lambda a: Call("==", (a, 0.0)),
    "ne": lambda a, b: Call("==", (Call("==", (a, b)), 0.0)),
    "square": lambda a: Call("^", (a, 2.0)),
    "log1p": lambda a: Call("log", (Call("+", (1.0, a)),)),
    "expm1": lambda a: Call("+", (Call("exp", (a,)), -1.0)),
    "logistic": lambda a: Call("/", (1.0, Call("+", (1.0, Call("exp", (Call("negate", (a,)),)))))),
    "select_n": lambda holds, no, yes: yes if yes == no else Call("if", (holds, yes, no)),
}
_binders = itertools.count()


def _constant(value: Any) -> _Array:
    if np.size(value) != 1:
        raise InputError("The equations use arrays or tables that have no groups, so they cannot be written out.")
    return _Array(lambda place: float(np.ravel(value)[0]), (None,) * np.ndim(value))


def _entry(array: _Array, place: Place) -> Tree:
    """One number, such as a sum, stands for every entry."""
    return array.at(place if array.axes else ())


def _entrywise(function: Callable[..., Tree], operands: Sequence[_Array]) -> _Array:
    axes = tuple(next(filter(None, own), None) for own in zip(*(a.axes for a in operands if a.axes), strict=True))
    return _Array(lambda place: function(*(_entry(operand, place) for operand in operands)), axes)


def _spread(array: _Array, rank: int, axes: Sequence[int]) -> _Array:
    """Its axes become those of a larger array."""
    own = dict(zip(axes, array.axes, strict=True))
    return _Array(lambda place: array.at([place[k] for k in axes]), tuple(map(own.get, range(rank))))


def _removed(array: _Array, axis: int, function: str = "") -> _Array:
    """Without an axis: of length 1, or else reduced by "sum" or "prod"."""
    index = array.axes[axis]
    if function and index is None:
        raise InputError("The equations sum over an axis that has no groups, so they cannot be written out.")
    own = index._replace(name=f"#{next(_binders)}.") if index and function else None

    def at(place: Place) -> Tree:
        body = array.at([*place[:axis], Subscript(own), *place[axis:]])
        return Reduction(function, own, body) if own else body

    return _Array(at, array.axes[:axis] + array.axes[axis + 1 :])


def _without(array: _Array, axes: Sequence[int], function: str = "") -> _Array:
    for axis in sorted(axes, reverse=True):
        array = _removed(array, axis, function)
    return array


def _contracted(operands: Sequence[_Array], contracted: Any, batched: Any) -> _Array:
    """`dot_general` gives the batch axes, then each operand's own. The contracted ones come last here."""
    free = [
        [k for k in range(len(a.axes)) if k not in (*c, *b)]
        for a, c, b in zip(operands, contracted, batched, strict=True)
    ]
    begins, kept = (len(batched[0]), len(batched[0]) + len(free[0])), len(batched[0]) + sum(map(len, free))
    rank, aligned = kept + len(contracted[0]), []
    for array, own, begin, summed, shared in zip(operands, free, begins, contracted, batched, strict=True):
        new = dict(
            zip(
                (*shared, *own, *summed),
                (*range(len(shared)), *range(begin, begin + len(own)), *range(kept, rank)),
                strict=True,
            )
        )
        aligned.append(_spread(array, rank, [new[k] for k in range(len(array.axes))]))
    return _without(_entrywise(_ENTRYWISE["mul"], aligned), range(kept, rank), "sum")


def _sliced(array: _Array, equation: Any) -> _Array | None:
    """Each axis is kept whole, or cut to one group."""
    before, after = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if any(new not in (1, old) for old, new in zip(before, after, strict=True)):
        return None
    fixed = {k: start for k, start in enumerate(equation.params["start_indices"]) if after[k] != before[k]}
    axes = tuple(None if k in fixed else index for k, index in enumerate(array.axes))
    return _Array(
        lambda place: array.at([Subscript(None, fixed[k]) if k in fixed else s for k, s in enumerate(place)]), axes
    )


def _recalled(time: _Array, rows: _Array) -> _Array:
    """The one row is the name itself, since the trace is of a model at rest."""
    return _Array(lambda place: Call(AT, (rows.at([Subscript(None), *place]), time.at(()))), rows.axes[1:])


def _applied(name: str, equation: Any, operands: Sequence[_Array]) -> _Array | None:
    options, rank = equation.params, len(equation.outvars[0].aval.shape)
    if name == "convert_element_type" and (equation.invars[0].aval.dtype.kind, options["new_dtype"].kind) == ("f", "i"):
        return None
    if name == RECALL:
        return _recalled(operands[0], operands[2])
    if name in _ENTRYWISE:
        return _entrywise(_ENTRYWISE[name], operands)
    if name == "integer_pow":
        return _entrywise(lambda base: Call("^", (base, float(options["y"]))), operands)
    if name in ("broadcast_in_dim", "transpose"):
        axes = options["broadcast_dimensions"] if name != "transpose" else np.argsort(options["permutation"]).tolist()
        return _spread(operands[0], rank, axes)
    if name in ("reduce_sum", "reduce_prod"):
        return _without(operands[0], options["axes"], name.removeprefix("reduce_"))
    if name == "squeeze":
        return _without(operands[0], options["dimensions"])
    if name == "dot_general":
        return _contracted(operands, *options["dimension_numbers"])
    return _sliced(operands[0], equation) if name == "slice" else None


def _interpreted(trace: Any, inputs: Sequence[_Array]) -> list[_Array]:
    jaxpr = getattr(trace, "jaxpr", trace)
    constants = map(_constant, getattr(trace, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> _Array:
        return _constant(variable.val) if hasattr(variable, "val") else known[variable]

    for equation in jaxpr.eqns:
        operands, options = list(map(read, equation.invars)), equation.params
        name = options.get("name", equation.primitive.name)
        if (nodes := 1 + sum(operand.nodes for operand in operands)) > MOST_NODES:
            raise InputError("The equations are too long to write out in symbols.")
        if equation.primitive.name in ("jit", "custom_jvp_call") and name not in ("remainder", RECALL):
            results = _interpreted(options.get("jaxpr") or options["call_jaxpr"], operands)
        elif result := _applied(name, equation, operands):
            results = [result._replace(nodes=nodes)]
        else:
            raise InputError(f"The equations use '{name}', which cannot be written out in symbols.")
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def trees_of(
    function: Callable[..., Sequence[object]],
    inputs: dict[str, tuple[Index, ...]],
    outputs: Sequence[tuple[Index, ...]],
) -> list[Tree]:
    """`function` takes a value for each of the `inputs`, and gives arrays over the indices in `outputs`."""

    def named(name: str, over: tuple[Index, ...]) -> _Array:
        return _Array(lambda place: Entry(name, over, tuple(place)) if over else name, over)

    trace = jax.make_jaxpr(function)(*(np.ones(shape_of(over)) for over in inputs.values()))
    results, places = (
        _interpreted(trace, list(itertools.starmap(named, inputs.items()))),
        (marked(over, "@") for over in outputs),
    )
    return [
        whole_over(own, _entry(array, list(map(Subscript, own)))) for array, own in zip(results, places, strict=True)
    ]
