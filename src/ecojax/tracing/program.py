"""A traced function as one flat list of operations, so that parts of it can be examined and run on their own."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from ecojax.tracing.jaxprs import CALLS_WITH_OWN_DERIVATIVES, name_of, trace_of

_CALLS = ("jit", "closed_call", "checkpoint", "remat2")
LONGEST_OPEN_LOOP = 256
Rules = Mapping[int, Callable[..., Array]]
"""Functions to use in place of some operations, each under the slot of that operation's result."""


class Operation(NamedTuple):
    name: str
    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


def _unrolled(scan: JaxprEqn, *inputs: Array) -> list[Array]:
    """Compute a `scan` with no loop. What it goes over or stacks has one more axis outside its body than inside."""
    body, length = scan.params["jaxpr"], scan.params["length"]
    body = body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())
    fixed = [x for x, kind in zip(inputs, body.in_avals, strict=True) if jnp.shape(x) == kind.shape]
    carried = sum(outer.aval.shape == inner.shape for outer, inner in zip(scan.outvars, body.out_avals, strict=True))  # type: ignore[attr-defined]
    constants, carry, rows = fixed[: len(fixed) - carried], fixed[len(fixed) - carried :], {}
    for k in reversed(range(length)) if scan.params["reverse"] else range(length):
        results = jaxpr_as_fun(body)(*constants, *carry, *(x[k] for x in inputs[len(fixed) :]))
        carry, rows[k] = results[:carried], results[carried:]
    return [*carry, *(jnp.stack(column) for column in zip(*(rows[k] for k in range(length)), strict=True))]


def _is_relu(call: JaxprEqn) -> bool:
    """Return whether a call is JAX's relu: a plain `max`, whose own derivative only settles the slope at 0."""
    return [inner.params.get("name") for inner in call.params["call_jaxpr"].eqns] == ["relu"]


class Program:
    """A trace as a flat list of operations. Every value has a numbered slot, and the inputs come first.

    Args:
        open_all: also list the operations inside branches, short loops and functions with their own derivatives.

    Attributes:
        in_own_derivatives: the slots that are computed inside such a function.
    """

    def __init__(self, trace: ClosedJaxpr, open_all: bool = False) -> None:
        self.operations: list[Operation] = []
        self.types = [variable.aval for variable in trace.jaxpr.invars]
        self.inputs = len(self.types)
        self.constants: dict[int, ArrayLike] = {}
        self._copies: dict[int, int] = {}
        self.in_own_derivatives: set[int] = set()
        self._open_all = open_all
        self.outputs = self._append(trace, range(self.inputs))

    def _slot(self, kind: object) -> int:
        self.types.append(kind)  # type: ignore[arg-type]
        return len(self.types) - 1

    def _constant(self, value: ArrayLike, kind: object) -> int:
        self.constants[slot := self._slot(kind)] = value
        return slot

    def _append(self, trace: ClosedJaxpr | Jaxpr, inputs: Iterable[int]) -> list[int]:
        jaxpr = trace.jaxpr if isinstance(trace, ClosedJaxpr) else trace
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True):
            slots[variable] = self._constant(value, variable.aval)

        def read(variable: Var | Literal) -> int:
            return self._constant(variable.val, variable.aval) if isinstance(variable, Literal) else slots[variable]

        for equation in jaxpr.eqns:
            slots.update(zip(equation.outvars, self._apply(equation, tuple(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name, options = name_of(equation), equation.params
        if name in _CALLS:
            return self._append(options["jaxpr"] if "jaxpr" in options else options["call_jaxpr"], inputs)
        elif name in CALLS_WITH_OWN_DERIVATIVES and (self._open_all or _is_relu(equation)):
            first, results = len(self.types), self._append(options["call_jaxpr"], inputs)
            self.in_own_derivatives.update(range(first, len(self.types)))
            return results
        elif self._open_all and name == "scan" and 0 < options["length"] <= LONGEST_OPEN_LOOP:
            shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)  # type: ignore[attr-defined]
            return self._append(trace_of(functools.partial(_unrolled, equation), *shapes), inputs)
        elif self._open_all and name == "cond":
            for branch in options["branches"]:
                self._append(branch, inputs[1:])
        elif self._open_all and name == "select_n" and len({self.original(slot) for slot in inputs[1:]}) == 1:
            # A choice between a value and its frozen copy guards a derivative, and depends on nothing new.
            return inputs[-1:]
        outputs = tuple(self._slot(variable.aval) for variable in equation.outvars)
        if name == "stop_gradient" or (name == "convert_element_type" and all(map(self.is_float, inputs + outputs))):
            self._copies[outputs[0]] = self.original(inputs[0])
        self.operations.append(Operation(name, equation, inputs, outputs))
        return outputs

    def original(self, slot: int) -> int:
        return self._copies.get(slot, slot)

    def size_of(self, slot: int) -> int:
        return math.prod(getattr(self.types[slot], "shape", ()))

    def is_float(self, slot: int) -> bool:
        return jnp.issubdtype(getattr(self.types[slot], "dtype", bool), jnp.floating)

    def needed_for(self, slots: Iterable[int]) -> set[int]:
        """Return these slots, and all that they are computed from."""
        needed = set(slots)
        for operation in reversed(self.operations):
            if not needed.isdisjoint(operation.outputs):
                needed.update(operation.inputs)
        return needed

    def reading(self, slots: Iterable[int]) -> set[int]:
        """Return these slots, and all that are computed from them."""
        found = set(slots)
        for operation in self.operations:
            if not found.isdisjoint(operation.inputs):
                found.update(operation.outputs)
        return found

    def sources(self) -> list[frozenset[int]]:
        """Return, for each slot, the inputs that it is computed from."""
        found = [frozenset([slot] * (slot < self.inputs)) for slot in range(len(self.types))]
        for operation in self.operations:
            read = frozenset().union(*(found[slot] for slot in operation.inputs))
            for slot in operation.outputs:
                found[slot] = read
        return found

    def run(self, inputs: Sequence[object], wanted: Sequence[int], rules: Rules | None = None) -> list[Array]:
        values: dict[int, Any] = {**self.constants, **dict(enumerate(inputs))}
        needed = self.needed_for(wanted)
        for _, equation, sources, targets in self.operations:
            if needed.isdisjoint(targets):
                continue
            given, primitive = [values[slot] for slot in sources], equation.primitive
            if rules and targets[0] in rules:
                values[targets[0]] = rules[targets[0]](*given)
                continue
            results = primitive.bind(*given, **primitive.get_bind_params(equation.params))
            values.update(zip(targets, results if primitive.multiple_results else [results], strict=True))
        return [values[slot] for slot in wanted]


def inputs_read(trace: ClosedJaxpr) -> list[frozenset[int]]:
    """Return, for each result of a trace, the positions of the inputs that it is computed from."""
    sources = (program := Program(trace)).sources()
    return [sources[slot] for slot in program.outputs]


def with_constants_hoisted(function: Callable[..., Array], *arguments: object) -> Callable[..., Array]:
    """Return the function with all that no argument affects, such as a contact matrix, computed now and once.

    XLA would compute it in every step of a loop.
    """
    program = Program(trace_of(function, *arguments))
    varying = program.reading(range(program.inputs))
    later = [o for o in program.operations if not varying.isdisjoint(o.outputs)]
    constant = sorted({*(slot for o in later for slot in o.inputs), *program.outputs} - varying)
    program.constants = dict(zip(constant, program.run((), constant), strict=True))
    program.operations = later
    return lambda *given: program.run([jnp.asarray(value, dtype=float) for value in given], program.outputs)[0]
