"""Tracing a function, and walking and hashing the jaxpr that results."""

import hashlib
import re
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

CALLS_WITH_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
RECALL = "ecojax_recall"
"""The name of the call that reads an earlier time. It stays whole in a trace, and so shows the lags."""
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def without_addresses(text: str) -> str:
    """Remove the memory addresses from a `repr`, so that it is the same in every process."""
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
    """Hash traces, arrays and plain values, or lists of them, in the same way in every process."""
    return hashlib.sha256(b"\0".join(_describe(thing))).hexdigest()


def trace_of(function: Callable[..., object], *arguments: object) -> ClosedJaxpr:
    # JAX would answer from its cache for a function that it has seen.
    return jax.make_jaxpr(lambda *given: function(*given))(*arguments)


def jaxprs_within(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """Yield the jaxpr, and those of its calls, branches and loops at any depth."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from jaxprs_within(inner)


def equations_within(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    return (equation for inner in jaxprs_within(jaxpr) for equation in inner.eqns)


def equations_inside(call: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield the equations in the bodies of a call, a branch or a loop, at any depth."""
    return (equation for body in jaxprs_in_params(call.params) for equation in equations_within(body))


def name_of(equation: JaxprEqn) -> str:
    """Return the name of an equation's primitive, or that of its function if the call is to be kept whole."""
    is_whole = equation.primitive.name == "jit" and equation.params["name"] in ("searchsorted", RECALL)
    return str(equation.params["name"] if is_whole else equation.primitive.name)
