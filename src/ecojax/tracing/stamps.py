"""The hash of what a user's function computes, which decides whether compiled code may be shared.

A function's identity says nothing of the globals, dicts and helpers that it reads. Its trace does.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ecojax.tracing.jaxprs import (
    CALLS_WITH_OWN_DERIVATIVES,
    digest_of,
    equations_within,
    jaxprs_within,
    name_of,
    trace_of,
)


def _derivatives_in(trace: ClosedJaxpr, order: int) -> Iterator[ClosedJaxpr]:
    """Yield the traces of the derivative rules of the `custom_jvp` and `custom_vjp` calls in a trace."""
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
    """A hash of what `function(*arguments)` computed when it was made, kept as part of a pytree's structure.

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

    def has_changed(self) -> bool:
        """Return whether the function now computes something else. One that could not be traced is tried again."""
        if (self.digest and not self.may_change) or self._float64 != jax.config.read("jax_enable_x64"):
            return False
        digest, callbacks = self._current()
        if self.digest is None:
            self.digest, self._callbacks = digest, callbacks
            return False
        # A callback that is written inside the function is a new object in every trace.
        return digest != self.digest or self._callbacks != callbacks == self._current()[1]

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Stamp) and self.digest is not None and self.digest == other.digest
        return self is other or (is_alike and not self._callbacks)

    def __hash__(self) -> int:
        return 0

    def __getstate__(self) -> dict[str, object]:
        # Another process has its own outside values.
        return vars(self) | dict(digest=None, _callbacks=[])


def stamps_in(tree: object) -> list[Stamp]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Stamp))
    return [leaf for leaf in leaves if isinstance(leaf, Stamp)]
