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

from ecojax.core.values import is_traced

State = TypeVar("State")


def namespace(array: object) -> ModuleType:
    return jnp if isinstance(array, Array) else np


def known(value: ArrayLike) -> Array:
    """A NumPy array. The search's types name JAX's arrays, and mean either kind."""
    return cast(Array, np.asarray(value))


def repeat(unfinished: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    if is_traced(state):
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def branch(condition: Array, if_so: Callable[[], State], otherwise: State) -> State:
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, if_so, lambda: otherwise)
    return if_so() if condition else otherwise


def choose(condition: Array, if_so: State, otherwise: State) -> State:
    return branch(condition, lambda: if_so, otherwise)
