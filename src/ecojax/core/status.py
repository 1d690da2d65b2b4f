"""How a computation ended, in a form that travels through `jit` and `vmap`."""

import enum
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.advice import advice
from ecojax.core.values import is_traced


class Code(enum.IntEnum):
    CONVERGED = 0
    COMPLETED = 1
    INACCURATE = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    INFEASIBLE = 5
    TOO_MANY_STEPS = 6
    BLOW_UP = 7
    NOT_A_NUMBER = 8
    NEGATIVE_DENSITY = 9
    UNSETTLED = 10
    DIVERGED = 11
    NO_MINIMUM = 12
    NO_DERIVATIVE = 13
    TOO_MANY_JUMPS = 14
    SLIDING = 15
    THRESHOLD = 16
    UNBOUNDED = 17
    FIX_THE_HORIZON = 18
    ENDLESS_PULSES = 19
    CHATTERING = 20
    NEGATIVE_LAG = 21
    LONG_LAG = 22
    UNMIXED = 23
    INTERRUPTED = 24
    TOO_ROUGH = 25
    COARSE_RULE = 26
    FEW_PATHS = 27


RUNNING = -1


def first_of(*cases: tuple[ArrayLike, Any], otherwise: Any = RUNNING) -> Any:
    """Return the code of the first `(condition, code)` whose condition holds."""
    xp: ModuleType = jnp if any(isinstance(part, Array) for case in (*cases, [otherwise]) for part in case) else np
    if xp is np and not any(getattr(part, "ndim", 0) for case in (*cases, [otherwise]) for part in case):
        return np.int64(next((code for holds, code in cases if holds), otherwise))

    def plain(code: ArrayLike) -> Array:
        return xp.asarray(code.value if isinstance(code, Code) else code, dtype=int)

    code = plain(otherwise)
    for holds, outcome in reversed(cases):
        code = xp.where(holds, plain(outcome), code)
    return code


class Status(eqx.Module):
    """How a computation ended. It compares equal to its name: `result.status == "converged"`.

    Attributes:
        ok: whether the result can be used. Under `jit` or `vmap` this is an array.
        time: when a simulation failed.
        code: a whole number that stands for `name`, for use under `jit` or `vmap`.
        name: `"converged"`, `"completed"` or the name of the failure.
        message: the cause, with the time and state where they apply, and a remedy.
    """

    code: Any
    time: ArrayLike = np.nan
    _subject: ArrayLike = 0
    _subjects: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Any:
        return self.code <= int(Code.COMPLETED)

    @property
    def name(self) -> Any:
        names = status_names(self.code)
        return names if names.ndim else str(names)

    @property
    def message(self) -> Any:
        def describe(code: int, time: float, subject: int) -> str:
            name = self._subjects[subject] if self._subjects else ""
            return advice(Code(code).name.lower(), time, name)

        messages = np.vectorize(describe, otypes=[object])(self.code, self.time, self._subject)
        return messages if messages.ndim else str(messages)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if isinstance(other, str):
            return self.code == int(Code.__members__.get(other.upper(), -1))
        return NotImplemented

    def __ne__(self, other: object) -> Any:
        same = self.__eq__(other)
        return same if same is NotImplemented else same ^ True

    def __hash__(self) -> int:
        return hash(str(self))

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        return "Status(traced)" if is_traced(self) else str(self.name)


def status_names(codes: ArrayLike) -> np.ndarray:
    return np.asarray(np.array([code.name.lower() for code in Code])[np.asarray(codes)])
