"""What users' functions compute, read from their traced operations.

A function's identity says nothing of the globals, dicts and helpers that it reads. Its trace does.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from ecojax.core.errors import InputError

CALLS_WITH_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
RECALL = "ecojax_recall"
"""The name of the call that reads an earlier time. It stays whole in a trace, and so shows the lags."""
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def without_addresses(text: str) -> str:
    """A `repr` that is the same in every process."""
    return _ADDRESS.sub("", text)


def _describe(thing: object) -> Iterator[bytes]:
    if isinstance(thing, ClosedJaxpr | Jaxpr):
        yield from _describe(tuple(getattr(thing, "consts", ())))
        yield from _describe_operations(thing.jaxpr if isinstance(thing, ClosedJaxpr) else thing)
    elif isinstance(thing, tuple | list):
        yield f"({len(thing)}".encode()
        for entry in thing:
            yield from _describe(entry)
    elif isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(thing))
    elif hasattr(thing, "__array__") and not isinstance(thing, type):
        array = np.asarray(thing)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    else:
        yield without_addresses(repr(thing)).encode()


def _describe_operations(jaxpr: Jaxpr) -> Iterator[bytes]:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(variables: list[Var | Literal]) -> list[object]:
        return [np.asarray(v.val) if isinstance(v, Literal) else numbers[v] for v in variables]

    for equation in jaxpr.eqns:
        # A derivative rule is described by the path of its source, which is no part of what is computed.
        options = sorted(item for item in equation.params.items() if not hasattr(item[1], "call_wrapped"))
        yield from _describe([equation.primitive.name, options, operands(equation.invars)])
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    yield from _describe(operands(jaxpr.outvars))


def digest_of(thing: object) -> str:
    """A hash of traces, arrays and plain values, or of lists of them, that is the same in every process."""
    return hashlib.sha256(b"\0".join(_describe(thing))).hexdigest()


def trace_of(function: Callable[..., object], *arguments: object) -> ClosedJaxpr:
    # JAX would answer from its cache for a function that it has seen.
    return jax.make_jaxpr(lambda *given: function(*given))(*arguments)


def jaxprs_within(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """It, and those of its calls, branches and loops."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from jaxprs_within(inner)


def equations_within(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    return (equation for inner in jaxprs_within(jaxpr) for equation in inner.eqns)


def name_of(equation: JaxprEqn) -> str:
    """Its primitive's, or that of a call which is not to be opened."""
    is_whole = equation.primitive.name == "jit" and equation.params["name"] in ("searchsorted", RECALL)
    return str(equation.params["name"] if is_whole else equation.primitive.name)


def inputs_read(jaxpr: Jaxpr) -> list[frozenset[int]]:
    """For each result, the positions of the inputs that it is computed from."""
    reads = {variable: frozenset([i]) for i, variable in enumerate(jaxpr.invars)}

    def read(variable: Var | Literal) -> frozenset[int]:
        return frozenset() if isinstance(variable, Literal) else reads.get(variable, frozenset())

    for equation in jaxpr.eqns:
        reads.update(dict.fromkeys(equation.outvars, frozenset().union(*map(read, equation.invars))))
    return [read(variable) for variable in jaxpr.outvars]


def _derivatives_in(trace: ClosedJaxpr, order: int) -> Iterator[ClosedJaxpr]:
    """Yield the traces of the rules of its `custom_jvp` and `custom_vjp` calls, which it does not show itself."""
    for call in equations_within(trace.jaxpr) if order else ():
        if call.primitive.name in CALLS_WITH_OWN_DERIVATIVES:
            # A rule that cannot be traced fails in the verb that needs it.
            with contextlib.suppress(Exception):
                shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in call.invars]  # type: ignore[attr-defined]
                yield (rule := trace_of(functools.partial(_differentiated, call), *shapes))
                yield from _derivatives_in(rule, order - 1)


def _differentiated(call: JaxprEqn, *inputs: jax.Array) -> object:
    moves = [k >= call.params["num_consts"] and x.dtype.kind == "f" for k, x in enumerate(inputs)]
    moving, fixed = eqx.partition(list(inputs), moves)

    def applied(moving: list[jax.Array | None]) -> object:
        return call.primitive.bind(*eqx.combine(moving, fixed), **call.primitive.get_bind_params(call.params))

    if call.primitive.name == "custom_jvp_call":
        return jax.jvp(applied, (moving,), (moving,))
    results, pull = jax.vjp(applied, moving)
    return pull(results)


@jax.tree_util.register_static
class Stamp:
    """What `function(*arguments)` computed when it was made, as part of a pytree's structure.

    Compiled code is shared only between equal stamps. One that could not be traced, or that calls back into Python,
    equals no other.

    Attributes:
        operations: the names of the primitives in the trace.
        reads_arrays: whether the trace holds arrays from outside.
        may_change: whether the function can read anything that a user could change.
    """

    def __init__(self, function: Callable[..., object], *arguments: object, may_change: bool = True) -> None:
        self._function, self.may_change = function, may_change
        self._shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), float), arguments)
        self._float64 = jax.config.read("jax_enable_x64")
        self.operations: set[str] = set()
        self.reads_arrays = False
        self.digest, self._callbacks = self._current()

    def trace(self) -> ClosedJaxpr:
        # The precision that a kernel asks of its products is no part of what the user wrote.
        with jax.default_matmul_precision(None):
            return trace_of(self._function, *self._shapes)

    def _current(self) -> tuple[str | None, list[object]]:
        try:
            trace = self.trace()
            equations = list(equations_within(trace.jaxpr))
            self.operations = set(map(name_of, equations))
            self.reads_arrays = any(jaxpr.constvars for jaxpr in jaxprs_within(trace.jaxpr))
            with jax.default_matmul_precision(None):
                # Newton's method takes second derivatives.
                traces = [trace, *_derivatives_in(trace, 2)]
            calls = (e for own in traces for e in equations_within(own.jaxpr) if "callback" in e.params)
            return digest_of(traces), [call.params["callback"] for call in calls]
        except Exception:  # The verb that needs the function will meet the same error, and can say more.
            return None, []

    def require_unchanged(self) -> None:
        """Refuse to go on if the function now computes something else, since compiled code would not follow it."""
        if (self.digest and not self.may_change) or self._float64 != jax.config.read("jax_enable_x64"):
            return
        digest, callbacks = self._current()
        if self.digest is None:
            self.digest, self._callbacks = digest, callbacks
        # A callback that is written inside the function is a new object in every trace.
        elif digest != self.digest or self._callbacks != callbacks == self._current()[1]:
            raise InputError(
                "A global variable, or another value that the problem's functions read from outside, has changed "
                "since the problem was built. Build the Problem again; or make that value a parameter or a weight, "
                "and change it with replace."
            )

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Stamp) and self.digest is not None and self.digest == other.digest
        return self is other or (is_alike and not self._callbacks)

    def __hash__(self) -> int:
        return 0

    def __getstate__(self) -> dict[str, Any]:
        # Another process has its own outside values.
        return vars(self) | dict(digest=None, _callbacks=[])


def stamps_in(tree: object) -> list[Stamp]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Stamp))
    return [leaf for leaf in leaves if isinstance(leaf, Stamp)]


def require_unchanged(tree: object) -> None:
    for stamp in stamps_in(tree):
        stamp.require_unchanged()
