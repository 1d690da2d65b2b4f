"""Conditions that hold at one time alone, such as `mod(t, 1/12) == 0`, which rounding makes true or false by chance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.events.breakpoints import Breakpoints
from ecojax.structure.controls import Watch
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Operation, Program


def at_instant(breakpoints: Breakpoints, function: Callable[..., Array], t: Array, *rest: Array) -> Array:
    """Call `function(t, *rest)`, counting the sides of an equality as equal if they meet within a margin of `t`."""
    if not breakpoints.switches.has_instants:
        return function(t, *rest)
    program = Program(trace_of(function, t, *rest))

    def tolerant(equality: Operation) -> Callable[..., Array]:
        def gap(margins: Array) -> Array:
            return jnp.subtract(*program.run([t + margins * breakpoints.margin, *rest], equality.inputs))

        near, far = jnp.split(jax.lax.stop_gradient(jax.vmap(gap)(jnp.array([-1.0, 1, -3, 3]))), 2)
        meet = jnp.any((jnp.abs(near) <= jnp.abs(far - near)) & (jnp.abs(far) > jnp.abs(near)), axis=0)
        return lambda one, other: (meet | (one == other)) == (equality.name == "eq")

    equalities = [o for o in program.operations if o.name in ("eq", "ne") and program.is_float(o.inputs[0])]
    return program.run([t, *rest], program.outputs, {o.outputs[0]: tolerant(o) for o in equalities})[0]


def watch_instant(breakpoints: Breakpoints, watch: Watch, t: Array, y: Array, like_controls: Array) -> Array:
    """Evaluate `watch` at the very time of a jump. The controls have no one value then, so what reads them is -inf."""
    values = at_instant(breakpoints, watch, t, y, jnp.full_like(like_controls, jnp.nan))
    return jnp.where(jnp.isnan(values), -jnp.inf, values)
