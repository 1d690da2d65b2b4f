"""Control flow that is plain Python and NumPy on known values, and is traced under `jit` or `vmap`.

The search is written once with these. A known problem then compiles only the kernels that it reaches.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

State = TypeVar("State")


_KNOWN = (np.ndarray, np.generic, bool, int, float)


def is_known(array: object) -> bool:
    return isinstance(array, _KNOWN)


def namespace(array: object) -> ModuleType:
    return np if isinstance(array, _KNOWN) else jnp


def known(value: ArrayLike) -> Array:
    """Return a NumPy array. The search's types name JAX's arrays, and mean either kind."""
    return cast(Array, np.asarray(value))


def in_use(tree: State, count: Array, capacity: int) -> State:
    """Drop the padding of arrays over a grid, if it is known, and order them by columns, which is fastest in NumPy."""
    if not is_known(count):
        return tree
    return jax.tree.map(lambda a: np.asfortranarray(a[: len(a) - capacity + count]) if a.ndim else a, tree)


def repeat(unfinished: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    """Apply `step` while the state is `unfinished`."""
    while is_known(going := unfinished(state)):
        if not going:
            return state
        state = step(state)
    return jax.lax.while_loop(unfinished, step, state)


def branch(condition: Array, if_so: Callable[[], State], otherwise: State) -> State:
    """Return `if_so()` if the condition holds, and else `otherwise`, which must have the same shapes."""
    if is_known(condition):
        return if_so() if condition else otherwise
    return jax.lax.cond(condition, if_so, lambda: otherwise)


def each(function: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a function to each row in turn. If they are traced, one copy of its code serves them all."""
    return known(np.stack([function(row) for row in rows])) if is_known(rows) else jax.lax.map(function, rows)


def choose(condition: Array, if_so: State, otherwise: State) -> State:
    return branch(condition, lambda: if_so, otherwise)
