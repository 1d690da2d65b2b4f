"""Sudden changes of state: a spray, a release, a harvest, or one step of a model in discrete time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.arguments import as_function
from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.values import Frozen, Setting, as_number, as_setting, is_traced


class Pulse(eqx.Module):
    """A sudden change of state, and its cost. Give one of `at`, `every` and `when`.

    A control that a pulse reads is chosen once for each pulse. Pulses at one time act in the order of their list.

    Args:
        change: a function `(t, x, u, p)` of the states just before, which returns new values for some of them.
        at: its times. Each is a number or a function of the parameters `p`. One at the final time acts before the
            terminal cost.
        every: its period, likewise. It acts from `start` up to, but not at, the final time.
        start: the first time of a periodic pulse. The default is the problem's.
        when: a comparison `(t, x, p)`. The pulse acts each time that this turns from false to true.
        cost: a function `(t, x, u, p)` of the states just before, which is added to the cost.
        name: what results and messages call it.
    """

    change: Frozen | None
    at: tuple[Array | Frozen, ...] | None
    every: Setting | None
    start: Any
    when: Frozen | None
    cost: Frozen | None
    name: str = eqx.field(static=True)

    def __init__(
        self,
        change: Callable[..., Mapping[str, ArrayLike]] | None = None,
        *,
        at: Setting | Sequence[Setting] | None = None,
        every: Setting | None = None,
        start: Setting | None = None,
        when: Callable[..., ArrayLike] | None = None,
        cost: Callable[..., ArrayLike] | None = None,
        name: str = "",
    ) -> None:
        if sum(timing is not None for timing in (at, every, when)) != 1:
            raise InputError("A pulse needs exactly one of at (its times), every (its period) and when (a condition).")
        if start is not None and every is None:
            raise InputError("Only a periodic pulse, with every, takes a time to begin from.")
        if change is None and cost is None:
            raise InputError("A pulse needs a change, a cost or both.")
        self.change = as_function("A pulse's change", change, "t, x, u, p")
        self.cost = as_function("A pulse's cost", cost, "t, x, u, p")
        self.when = as_function("A pulse's condition", when, "t, x, p")
        self.at = None if at is None else _as_times(at)
        self.every = None if every is None else as_setting("A pulse's period", every)
        self.start = None if start is None else as_setting("A pulse's first time", start)
        self.name = str(name)


def _as_times(at: object) -> tuple[Array | Frozen, ...]:
    """Convert a pulse's times to a tuple: all the numbers as one array, then each function."""
    given = list(at) if isinstance(at, tuple | list | range) else [at]
    numbers = [as_number("A pulse's times", time, scalar=False) for time in given if not callable(time)]
    if numbers and not is_traced(numbers):
        times, counts = np.unique(np.concatenate(numbers, axis=None), return_counts=True)
        if (counts > 1).any():
            raise InputError(f"A pulse's times have {times[counts.argmax()]:g} twice.")
        numbers = [times] * bool(times.size)
    if not (found := (*numbers, *(Frozen(time) for time in given if callable(time)))):
        raise InputError("A pulse's list of times is empty.")
    return found


def named_pulses(pulses: object) -> tuple[Pulse, ...]:
    if not isinstance(pulses, tuple | list) or not all(isinstance(pulse, Pulse) for pulse in pulses):
        raise InputError("pulses must be a list of ecojax.Pulse.")
    named: dict[str, Pulse] = {}
    for number, pulse in enumerate(pulses, start=1):
        if (name := pulse.name or f"pulse {number}") in named:
            raise InputError(f"Two pulses are named '{name}'.")
        named[name] = with_fields(pulse, name=name)
    return tuple(named.values())
