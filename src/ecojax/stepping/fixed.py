"""The loop of fixed steps. The vector may have a last axis of members, which then take their steps together."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ecojax.runtime.loops import Entry, Loop, run_loop

Carried = TypeVar("Carried")


class _Position(NamedTuple):
    interval: Array
    step: Array
    steps: Array
    y: Any


def rollout(
    steps_in: Callable[[Int[Array, ""]], Int[Array, ""]],
    step: Callable[[Int[Array, ""], Int[Array, ""], Int[Array, ""], Carried], Carried],
    y0: Carried,
    count: Int[Array, ""] | int,
    nodes: int,
    keep: Callable[[Carried], Array] = jnp.asarray,
    reversible: bool = False,
) -> tuple[Carried, Float[Array, "nodes ..."]]:
    """Cross `count` intervals. Return the last vector, and a row for each node, of which those not reached are NaN.

    Args:
        steps_in: returns the number of steps in interval `k`.
        step: `step(k, j, steps, y)` takes step `j` of the `steps` in interval `k`.
        nodes: how many rows to return. `keep` makes each from the vector at its node.
        reversible: whether the results must have derivatives in reverse mode too.
    """

    def advance(here: _Position, _: Array | None) -> tuple[_Position, Array]:
        return here._replace(step=here.step + 1, y=step(*here)), jnp.array(True)

    def enter(here: _Position, _: Array | None) -> _Position:
        k = here.interval + 1
        return _Position(k, zero, jnp.where(k < count, steps_in(jnp.minimum(k, count - 1)), zero), here.y)

    zero, first = jnp.array(0, dtype=int), keep(y0)
    loop = Loop(
        is_running=lambda here: here.interval < count,
        may_step=lambda here: here.step < here.steps,
        next_halt=lambda here: zero,
        step=advance,
        halts=[enter],
        entries=lambda here: dict(nodes=Entry(here.interval, keep(here.y))),
    )
    table = dict(nodes=jnp.full((nodes, *first.shape), jnp.nan, first.dtype))
    last, table = run_loop(loop, _Position(zero - 1, zero, zero, y0), table, reversible)
    return last.y, table["nodes"]
