"""The ways in which a user may give controls, as one function of time."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.curves import Schedule
from ecojax.core.errors import InputError, require_known
from ecojax.core.model import as_parameter
from ecojax.core.named import Named, stack
from ecojax.core.problem import Problem, idle_controls
from ecojax.core.tracing import Stamp
from ecojax.core.values import Table, as_number
from ecojax.simulation.schedule_table import is_table, read_schedule


class GivenControls(eqx.Module):
    """A schedule, a function of time that returns a dict, or a dict of numbers, functions and tables."""

    source: Any
    jumps: Array | None
    _stamp: Stamp | None

    def __init__(self, problem: Problem, source: Any, jumps: ArrayLike | None = None) -> None:
        source = read_schedule(problem, source) if is_table(source) else source
        if isinstance(source, Mapping | None):
            entries = vars(Named(source or {})).items()
            source = Named((k, as_parameter(k, v) if callable(v) else as_number(f"'{k}'", v)) for k, v in entries)
        elif not callable(source):
            raise InputError(
                "Give controls by name: a dict such as dict(u=0.5), a Schedule, a table, or a function of time "
                f"that returns a dict; not {type(source).__name__}."
            )
        elif not isinstance(source, Schedule):
            source = as_parameter("controls", source)
        if isinstance(source, Named | Schedule):
            require_known("control", source, problem.model.controls)
        self.source = source
        self.jumps = (
            None if jumps is None or not np.size(jumps) else as_number("jumps", jumps, scalar=False).reshape(-1)
        )
        self._stamp = Stamp(_read_at, source, 0.0) if _holds_code(source) else None

    def declared(self, t: Array) -> Array | None:
        """A quantity that jumps at the times which the user has named."""
        return None if self.jumps is None else jnp.searchsorted(jnp.sort(self.jumps), t)

    def vector(self, problem: Problem, t: Any) -> Array:
        """The controls at `t`. One that was left out is as near to zero as its bounds allow."""
        given = _read_at(self.source, t)
        require_known("control", given, problem.model.controls)
        idle = idle_controls(problem)
        return stack(given[name] if name in given else idle[i] for i, name in enumerate(problem.model.controls))


def _read_at(source: Any, t: Array) -> Named:
    if isinstance(source, Named):
        return Named((name, value(t) if callable(value) else value) for name, value in vars(source).items())
    if not isinstance(given := source(t), Mapping):
        raise InputError("A control function must return a dict of the controls by name.")
    return Named(given)


def _holds_code(source: Any) -> bool:
    entries = vars(source).values() if isinstance(source, Named) else [source]
    return any(callable(entry) and not isinstance(entry, Schedule | Table) for entry in entries)
