"""The ways in which a user may give controls, as one function of the time and the states."""

import contextlib
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.curves import Schedule
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import by_array
from ecojax.core.model import as_parameter
from ecojax.core.named import Named, places_of
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, idle_controls
from ecojax.core.roster import Roster, flat, shaped
from ecojax.core.stamping import example_arguments, untitled
from ecojax.core.values import Frozen, Table, as_number, is_traced
from ecojax.structure.lags import lags_of
from ecojax.structure.schedule_table import is_table, read_schedule
from ecojax.tracing.stamps import Stamp

Control = Callable[[Array], Array]
"""The controls at a time within one interval. Each interval gets its own: none is looked up by time."""
Feedback = Callable[[Array, Array], Array]
"""Likewise, the controls at a time and a system's vector."""
Watch = Callable[..., Array]
"""A function `(t, y, u)` of which a run keeps the largest values, such as a constraint's excess."""


class GivenControls(eqx.Module):
    """A schedule, a function that returns a dict, or a dict of numbers, functions and tables.

    A function of `(t)` is a plan, and one of `(t, x)` a rule that reads the states.
    """

    source: Any
    jumps: Array | None
    _stamp: Stamp | None
    _traced: list[Array]

    def __init__(self, problem: Problem, source: Any, jumps: ArrayLike | None = None) -> None:
        source = read_schedule(problem, source) if is_table(source) else source
        if isinstance(source, Mapping | None):
            source = Named((k, _as_control(problem, k, v)) for k, v in vars(Named(source or {})).items())
        elif not callable(source):
            raise InputError(
                "Give controls by name: a dict such as dict(u=0.5), a Schedule, a table, or a function of time or "
                f"of (t, x) that returns a dict; not {type(source).__name__}."
            )
        elif not isinstance(source, Schedule):
            source = as_parameter("controls", source)
        if isinstance(source, Schedule):
            _require_whole_arrays(problem, source)
        self.source = source
        self.jumps = (
            None if jumps is None or not np.size(jumps) else as_number("jumps", jumps, scalar=False).reshape(-1)
        )
        if self.is_feedback:
            self._stamp = Stamp(_read_an_example, source, untitled(problem), 0.0)
        else:
            self._stamp = Stamp(_read_at, source, 0.0) if _holds_code(source) else None
        # A function may close over values that are being differentiated. As leaves they show that the run is traced.
        is_odd = self._stamp is not None and self._stamp.digest is None
        self._traced = list(filter(is_traced, self._stamp.trace().consts)) if self._stamp and is_odd else []

    @property
    def is_feedback(self) -> bool:
        """Whether any of the controls reads the states."""
        return any(map(_is_a_rule, _entries(self.source)))

    def declared(self, t: Array) -> Array | None:
        """Return a quantity that jumps at the times which the user has named."""
        return None if self.jumps is None else jnp.searchsorted(jnp.sort(self.jumps), t)

    def vector(self, problem: Problem, t: Any, x: Named | None = None) -> Array:
        """Return the controls at `t` and the states `x`. One left out is as near to zero as its bounds allow."""
        controls = controls_of(problem)
        if not controls.has_arrays:
            given = _read_at(self.source, t, x)
            require_known("control", given, controls.names)
            idle = idle_controls(problem)
            return controls.vector(given[name] if name in given else idle[i] for i, name in enumerate(controls.names))
        if isinstance(self.source, Schedule):
            shapes, values = dict.fromkeys(self.source, ()), [self.source._vector_at(t)]
        else:
            given = _read_at(self.source, t, x)
            values = [shaped(f"'{name}'", given[name], controls.places(name, "control").shape) for name in given]
            shapes = dict(zip(given, map(np.shape, values), strict=True))
        sources = _sources(controls, shapes)
        pool = flat([idle_controls(problem), *values])
        return pool[sources[0] : sources[-1] + 1] if (np.diff(sources) == 1).all() else pool[sources]


def require_undelayed_rules(problem: Problem, controls: GivenControls) -> None:
    """Refuse a rule beside a delayed control, whose earlier values are computed from the time alone."""
    if controls.is_feedback and (lags := lags_of(problem)) and lags.controls.size:
        raise InputError(
            f"'{lags.controls.names[0]}' is read with a delay, so no control can read the states. Write the rule into "
            "the model, and delay the states that it reads."
        )


def _sources(controls: Roster, shapes: Mapping[str, tuple[int, ...]]) -> np.ndarray:
    """Return where each control stands among the idle ones and then those given. An entry overrides its whole array."""
    sources, begin, given = np.arange(controls.size), controls.size, []
    for name, shape in shapes.items():
        given.append((controls.places(name, "control"), begin + np.arange(math.prod(shape)).reshape(shape)))
        begin += math.prod(shape)
    for places, own in sorted(given, key=lambda pair: -pair[0].ndim):
        sources[places] = own
    return sources


def _as_control(problem: Problem, name: str, value: Any) -> Any:
    controls_of(problem).places(name, "control")
    if name in problem._groups.arrays:
        return as_parameter(name, value, problem._groups)
    return as_parameter(name, value) if callable(value) else as_number(f"'{name}'", value)


def _require_whole_arrays(problem: Problem, schedule: Schedule) -> None:
    """Refuse a schedule whose rows lack an entry for some group."""
    controls = controls_of(problem)
    for name, entries in by_array(schedule).items():
        shape = problem._groups.shape(name)
        if "[#" in entries[0] and name in controls.names and places_of(name, entries).shape != shape:
            wanted = f"an array of shape {shape}" if shape else "one number"
            raise InputError(f"The schedule of '{name}' needs at each time {wanted}.")
        for entry in entries:
            controls.places(entry, "control")


def _entries(source: object) -> list[object]:
    return list(vars(source).values()) if isinstance(source, Named) else [source]


def _is_a_rule(entry: object) -> bool:
    """Return whether it is a function that needs the states as well as the time."""
    if not callable(entry) or isinstance(entry, Schedule | Table):
        return False
    try:
        signature = inspect.signature(entry.function if isinstance(entry, Frozen) else entry)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return False
    for arguments in (["t"], ["t", "x"]):
        with contextlib.suppress(TypeError):
            return len(signature.bind(*arguments).args) == 2
    raise InputError(f"A control's function takes (t), or (t, x) to read the states; not {signature}.")


def _call(function: Callable[..., object], t: Array, *states: Named) -> object:
    """Call a control's function, and name the usual slips in one."""
    try:
        return function(t, *states)
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            "A control's function cannot use Python's if, and, or, min or max on the time or the states. Write "
            "jnp.where(condition, this, that), with & and |, or jnp.minimum and jnp.maximum."
        ) from error
    except AttributeError as error:
        if states or error.obj is not t:
            raise
        raise InputError(
            f"A control's function of one argument is given the time, which has no '{error.name}'. To read the "
            "states, write it as a function of (t, x)."
        ) from error
    except TypeError as error:
        if not states or f"'{type(states[0]).__name__}' object is not callable" not in str(error):
            raise
        raise InputError(
            "A rule reads the present states only, and not x(t - lag). Write a delayed rule into the model."
        ) from error


def _read_at(source: Any, t: Array, x: Named | None = None) -> Named:
    def value(entry: Any) -> Any:
        if not _is_a_rule(entry):
            return _call(entry, t) if callable(entry) else entry
        if x is None:
            raise InputError(
                "Only simulate, cost and sweep take controls that read the states. Give a function of time."
            )
        return _call(entry, t, x)

    if isinstance(source, Named):
        return Named((name, value(entry)) for name, entry in vars(source).items())
    if not isinstance(given := value(source), Mapping):
        raise InputError("A control function must return a dict of the controls by name.")
    return Named(given)


def _read_an_example(source: object, problem: Problem, t: Array) -> Named:
    return _read_at(source, t, example_arguments(problem, t)[1])


def _holds_code(source: object) -> bool:
    return any(callable(entry) and not isinstance(entry, Schedule | Table) for entry in _entries(source))
