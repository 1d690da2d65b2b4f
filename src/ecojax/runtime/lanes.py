"""How many members share the processor: one after another, or side by side in its vector lanes."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ecojax.runtime.devices import on_accelerator

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_LANES = 128


def batches_of(count: int, size: int) -> Iterator[np.ndarray]:
    """Yield row numbers in batches of one size, which need one compilation. The last row pads the last batch."""
    return (np.arange(begin, begin + size).clip(max=count - 1) for begin in range(0, count, size))


def one_by_one(function: Function) -> Function:
    """Make a function run its members in turn under `vmap` on a CPU. The result has no reverse-mode derivative."""

    @functools.wraps(function)
    def run(*args: object) -> object:
        traced = jax.jit(lambda *given: function(*given))
        return jax.lax.platform_dependent(*args, cpu=jax.custom_batching.sequential_vmap(traced), default=traced)

    return cast(Function, run)


def in_lanes(function: Callable[[Array], Result], rows: Float[Array, "members names"], used: ArrayLike) -> Result:
    """Apply a function of a block of rows. A CPU wants blocks that stay in its cache, and a GPU all at once.

    Results after the first `used` rows mean nothing.
    """
    if on_accelerator():
        return function(rows)
    size = math.gcd(len(rows), _LANES)
    stacked, traced = rows.reshape(-1, size, rows.shape[1]), jax.jit(function, inline=True)
    shapes = jax.eval_shape(traced, stacked[0])

    def fill(i: Array, found: Result) -> Result:
        return jax.tree.map(lambda whole, part: whole.at[i].set(part), found, traced(stacked[i]))

    empty = jax.tree.map(lambda part: jnp.zeros((len(stacked), *part.shape), part.dtype), shapes)
    found = jax.lax.fori_loop(0, -(-jnp.asarray(used) // size), fill, empty)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), found)


def each_member(function: Callable[..., Result], rows: PyTree[Array]) -> Result:
    """Apply a function of one row: in turn on a CPU, and through `vmap` elsewhere."""
    return jax.vmap(function)(rows) if on_accelerator() else jax.lax.map(function, rows)
