"""What users' functions compute, read from their traced operations.

A function's identity says nothing of the globals, dicts and helpers that it reads. Its trace does.
"""

import hashlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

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


@jax.tree_util.register_static
class Stamp:
    """What `function(*arguments)` computed when it was made, as part of a pytree's structure.

    Compiled code is shared only between equal stamps. One that could not be traced equals no other.

    Attributes:
        operations: the names of the primitives in the trace.
        reads_arrays: whether the trace holds arrays from outside.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function = function
        self._shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), float), arguments)
        self._float64 = jax.config.read("jax_enable_x64")
        self.operations: set[str] = set()
        self.reads_arrays = False
        self.digest = self._current()

    def trace(self) -> ClosedJaxpr:
        # The precision that a kernel asks of its products is no part of what the user wrote.
        with jax.default_matmul_precision(None):
            return trace_of(self._function, *self._shapes)

    def _current(self) -> str | None:
        try:
            trace = self.trace()
            self.operations = {name_of(e) for jaxpr in jaxprs_within(trace.jaxpr) for e in jaxpr.eqns}
            self.reads_arrays = any(jaxpr.constvars for jaxpr in jaxprs_within(trace.jaxpr))
            return digest_of(trace)
        except Exception:  # The verb that needs the function will meet the same error, and can say more.
            return None

    def renew(self) -> bool:
        """Call this before compiling. Returns whether the computation has changed under the stamp."""
        if self._float64 != jax.config.read("jax_enable_x64"):
            return False
        old, self.digest = self.digest, self._current()
        changed = old is not None and old != self.digest
        if changed:
            warnings.warn(
                "A value that the problem's functions read from outside has changed since the problem was built. "
                "The new value is used from here on. Make it a parameter or a weight, and use replace.",
                stacklevel=2,
            )
        return changed

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Stamp) and self.digest is not None and self.digest == other.digest)

    def __hash__(self) -> int:
        return 0

    def __getstate__(self) -> dict[str, Any]:
        # Another process has its own outside values.
        return vars(self) | dict(digest=None)


def stamps_in(tree: object) -> list[Stamp]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Stamp))
    return [leaf for leaf in leaves if isinstance(leaf, Stamp)]
