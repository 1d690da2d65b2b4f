"""A problem: a model, where it starts, what may be done to it and what that costs."""

import contextvars
import inspect
import types
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ecojax.core.age_model import AgeModel, check_age_model
from ecojax.core.arguments import as_function, as_groups, as_labels, as_pair, as_periods, for_each, named_constraints
from ecojax.core.capabilities import EVERY_VERB, require
from ecojax.core.cells import has_cells
from ecojax.core.choices import as_choices, as_on_off, check_choices
from ecojax.core.claims import Claims
from ecojax.core.constraint import Constraint
from ecojax.core.copies import with_fields
from ecojax.core.derived import Derivation
from ecojax.core.display import Displayed
from ecojax.core.entries import as_array_setting, in_brief, with_entry
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import MOST_STATES, Groups, Index, entries_over, require_size, shape_of
from ecojax.core.model import Model, as_parameter, checked_model, parameters_of, with_parameters
from ecojax.core.named import Named
from ecojax.core.noise import WHITE, as_noise
from ecojax.core.observation import Observation, as_observations, as_priors
from ecojax.core.options import either
from ecojax.core.past import as_history
from ecojax.core.pulse import Pulse, named_pulses
from ecojax.core.readings import has_free_horizon, horizon_range, indices_of, names_of, resolve
from ecojax.core.roster import named_arrays, roster, shaped
from ecojax.core.stamping import require_unchanged, stamp_if_needed
from ecojax.core.values import Frozen, Setting, as_number, as_setting, is_traced
from ecojax.tracing.stamps import Stamp


class Problem(Displayed, eqx.Module):
    """Everything that the verbs need to know. It says nothing of the method.

    An initial value, a bound or the horizon may be a function of the parameters, such as
    `lambda p: p.N - 1`, and then follows them. If the functions read a value from outside, such as a
    global, build the problem again after changing it.

    Args:
        model: an instance of a `Model`.
        initial: the initial value of each state.
        horizon: the length of time, or `(shortest, longest)` to let `solve` choose it.
        bounds: `(lower, upper)` for each control. Either may be infinite.
        running_cost: a function `(t, x, u, p)` that is integrated over time. `p` holds the
            parameters, the weights and the initial values.
        terminal_cost: a function `(t, x, p)` of the final time and states.
        weights: further named numbers for the costs and constraints to use.
        constraints: a list of `Constraint`.
        sense: `"minimize"` or `"maximize"`.
        start: the initial time.
        periods: hold the controls constant over periods of this length, or between these times.
        period: for equilibria and R0, the time after which the seasons repeat, if it cannot be read from the rates.
        burden: for `compare`, a function `(t, x, u, p)` whose integral is the harm to avert.
        spending: for `compare`, a function `(t, x, u, p)` whose integral is the price of the controls.
        claims: hand-derived results for `verify`.
        title: a line that results and figures show.
        groups: for each index, such as `age`, its labels or their count.
        dims: for each state, control, parameter or weight that is an array, its index or up to three indices.
        labels: for any name, and for `t`, the words and units that figures and tables show.
        pulses: a list of `Pulse`. A model with pulses and no `rates` is in discrete time.
        choose: `(lower, upper)` for each parameter, weight or initial value that `solve` is to pick. It starts from
            the given value, which the other verbs use.
        on_off: the controls that `solve` must keep at one of their bounds.
        switches: the most times that each of those may switch.
        history: for a model with delays, the states and controls before the start. Each is a number, a `Table`, or a
            function `(t)` or `(t, p)`. By default a state has its initial value, and a control is idle.
        observations: for `fit`, an `Observation` for each column of data.
        priors: for `fit`, a distribution such as `"lognormal(0, 1)"` for each name to estimate.
        noise: by name, `"white"` for a parameter that is white noise in Ito's sense; or a distribution, such as
            `"lognormal(0, s)"`, from which each pulse that reads that name in `p` draws afresh.
    """

    model: Model
    initial: Named
    horizon: Any
    bounds: Named
    running_cost: Frozen | None
    terminal_cost: Frozen | None
    weights: Named
    constraints: tuple[Constraint, ...]
    sense: str = eqx.field(static=True)
    start: Any
    periods: float | tuple[float, ...] | None = eqx.field(static=True)
    period: Setting | None
    burden: Frozen | None
    spending: Frozen | None
    claims: Claims | None = eqx.field(static=True)
    title: str = eqx.field(static=True)
    pulses: tuple[Pulse, ...]
    choose: Named
    on_off: tuple[str, ...] = eqx.field(static=True)
    switches: int | None = eqx.field(static=True)
    history: Named
    _labels: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _observations: tuple[tuple[str, Observation], ...] = eqx.field(static=True)
    _priors: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _noise: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _groups: Groups = eqx.field(static=True)
    _stamp: Stamp | None
    _derivation: Derivation = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        initial: Mapping[str, object] | None = None,
        horizon: Setting | Sequence[Setting] | None = None,
        bounds: Mapping[str, object] | None = None,
        running_cost: Callable[..., ArrayLike] | None = None,
        terminal_cost: Callable[..., ArrayLike] | None = None,
        weights: Mapping[str, object] | None = None,
        constraints: Sequence[Constraint] = (),
        sense: Literal["minimize", "maximize"] = "minimize",
        start: ArrayLike = 0.0,
        periods: float | Sequence[float] | None = None,
        period: Setting | None = None,
        burden: Callable[..., ArrayLike] | None = None,
        spending: Callable[..., ArrayLike] | None = None,
        claims: Claims | None = None,
        title: str = "",
        groups: Mapping[str, int | Sequence[str] | str] | None = None,
        dims: Mapping[str, str | Sequence[str]] | None = None,
        labels: Mapping[str, str] | None = None,
        pulses: Sequence[Pulse] = (),
        choose: Mapping[str, object] | None = None,
        on_off: Sequence[str] = (),
        switches: int | None = None,
        history: Mapping[str, object] | None = None,
        observations: Mapping[str, Observation] | None = None,
        priors: Mapping[str, str] | None = None,
        noise: Mapping[str, str] | None = None,
    ) -> None:
        inherited = _inherited.get()
        self._groups = inherited["_groups"] if "_groups" in inherited else as_groups(groups, dims)
        over = self._groups.arrays
        self.model = checked_model(model, self._groups)
        require_size("The states", roster(self._groups, tuple(model.states)).size, MOST_STATES)
        given = for_each("state", "initial value", model.states, initial)
        self.initial = named_arrays(
            ((k, as_array_setting(f"The initial value of '{k}'", v, over.get(k, ()))) for k, v in given.items()),
            self._groups,
        )
        given = for_each("control", "bounds", model.controls, bounds)
        self.bounds = Named(
            (k, as_pair(f"The bounds of '{k}'", v, infinite=True, indices=over.get(k, ()))) for k, v in given.items()
        )
        if isinstance(horizon, tuple | list):
            self.horizon = as_pair("A free horizon", horizon, infinite=False)
        else:
            self.horizon = None if horizon is None else as_setting("The horizon", horizon)
        self.running_cost = as_function("running_cost", running_cost, "t, x, u, p")
        self.terminal_cost = as_function("terminal_cost", terminal_cost, "t, x, p")
        self._noise = as_noise(noise or {}, parameters := parameters_of(self.model))
        weights = {name: 1.0 for name, _ in self._noise if name not in parameters} | vars(Named(weights or {}))
        self.weights = Named((k, as_parameter(k, v, self._groups)) for k, v in weights.items())
        self.constraints = named_constraints(constraints, self._groups)
        require_known("sense", [sense], ("minimize", "maximize"))
        self.sense = sense
        self.start = as_number("The start", start)
        self.periods = as_periods(periods)
        self.period = None if period is None else as_setting("The period", period)
        self.burden = as_function("burden", burden, "t, x, u, p")
        self.spending = as_function("spending", spending, "t, x, u, p")
        if not isinstance(claims, Claims | None):
            raise InputError(f"claims must be an ecojax.Claims, not {type(claims).__name__}.")
        self.claims = claims
        self.title = str(title)
        self.pulses = named_pulses(pulses)
        self.choose = as_choices(choose, self._groups, self.values) if choose else Named()
        self.on_off, self.switches = as_on_off(on_off, switches, model.controls)
        self.history = as_history(history, self._groups, (*model.states, *model.controls))
        self._labels = as_labels(labels, self._groups, names_of(self)) if labels else ()
        self._observations, self._priors = as_observations(observations or {}), as_priors(priors or {})
        self._stamp, self._derivation = None, Derivation()
        self._derivation = inherited["_derivation"] if "_derivation" in inherited else Derivation.of(model)
        self._stamp = inherited["_stamp"] if "_stamp" in inherited else stamp_if_needed(self)

    def __check_init__(self) -> None:
        names = [*self.model.states, *self.model.controls, *parameters_of(self.model), *self.weights]
        if isinstance(self.model, AgeModel):
            check_age_model(self.model)
        elif not (self.model.states or has_cells(self)):
            raise InputError('The model has no states. Name them, as in states = ("prey", "predator").')
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"'{name}' is used twice. States, controls and parameters need their own names.")
        require_known("name in dims:", self._groups.arrays, names)
        require(self, EVERY_VERB)
        for name in self.bounds:
            _check_order(
                self,
                "The bounds of '{}' are reversed or empty",
                name,
                self._groups.arrays.get(name, ()),
                self.bounds[name],
            )
        for constraint in self.constraints:
            if constraint.at_least is not None and constraint.at_most is not None:
                limits = constraint.at_least, constraint.at_most
                _check_order(
                    self, "The limits of '{}' are reversed", constraint.name, indices_of(self, constraint), limits
                )
        if self.horizon is not None:
            _check_horizon(self)
        if self.period is not None and not is_traced(period := resolve(self, self.period)) and not period > 0:
            raise InputError(f"The period must be positive, not {period}.")
        if self.pulses or self.choose or self.on_off:
            _check_decisions(self)

    @property
    def values(self) -> Named:
        """The parameters, weights and initial values, which share one namespace."""
        values, noise = {**parameters_of(self.model), **vars(self.weights), **vars(self.initial)}, self.noise
        return named_arrays({name: value for name, value in values.items() if name not in noise}, self._groups)

    @property
    def groups(self) -> dict[str, tuple[str, ...] | str]:
        """Each index's labels, or the name of the index whose groups it shares."""
        return self._groups.as_declared()

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The indices of each array."""
        return {name: tuple(index.name for index in indices) for name, indices in self._groups.arrays.items()}

    @property
    def labels(self) -> dict[str, str]:
        """The words that figures and tables show for some names."""
        return dict(self._labels)

    @property
    def observations(self) -> dict[str, Observation]:
        """What each column of data measures."""
        return dict(self._observations)

    @property
    def priors(self) -> dict[str, str]:
        """The distribution of each name that has one."""
        return dict(self._priors)

    @property
    def noise(self) -> dict[str, str]:
        """What each random quantity is: `"white"`, or its distribution."""
        return dict(self._noise)

    def replace(self, /, **changes: Any) -> "Problem":
        """Return a copy with new values, by name. It works under `jit`, `vmap` and `grad`.

        A name is a parameter, a weight, a state (for its initial value), a control (a number holds
        it constant, a pair bounds it), an argument of `Problem` such as `horizon`, or an
        age-structured model's `cells`. One number sets every entry of an array over groups, and
        `replace(**{"S[old]": 5})` sets one. A number for a noise holds it at that value, as in `replace(W=0)`.
        """
        if held := self.noise.keys() & changes.keys():
            return revised(self, noise={k: v for k, v in self._noise if k not in held}).replace(**changes)
        for name, text in self._noise if "noise" in changes else ():
            if text != WHITE and name not in (changes["noise"] or ()):
                raise InputError(f"Without its distribution '{name}' needs a value. Give one: replace({name}=1).")
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        parameters, groups = parameters_of(self.model), self._groups
        changes = _with_entries_gathered(self, changes) if groups.arrays else changes
        same_functions = all(_leaves_functions_alone(self, name, value) for name, value in changes.items())
        if has_cells(self) and "cells" in changes:
            is_whole = isinstance(cells := changes.pop("cells"), float) and cells.is_integer()
            arguments["model"] = with_fields(self.model, cells=int(cells) if is_whole else cells)
        values = self.values
        require_known("name", changes, [*values, *self.bounds, *arguments])
        own = {k: changes.pop(k) for k in list(changes) if k in values or k in self.bounds}
        arguments.update(changes)
        kept: dict[str, object] = {"_stamp": self._stamp} if same_functions else {}
        if "groups" in changes or "dims" in changes:
            groups = as_groups(arguments["groups"], arguments["dims"])
        base = checked_model(arguments["model"], groups if groups is self._groups else Groups())
        derivation = Derivation.of(arguments["model"]) if "model" in changes else self._derivation
        given = {name: as_parameter(name, value, groups) for name, value in own.items() if name in parameters}
        arguments["model"], derivation = derivation.renewed(base, with_parameters(base, given))
        for name, value in own.items():
            if name in self.bounds:
                if not isinstance(value, tuple | list):
                    value = (as_array_setting(f"'{name}'", value, groups.arrays.get(name, ())),) * 2
                arguments["bounds"] = {**arguments["bounds"], name: value}
                continue
            old = values[name]
            if (
                name not in groups.arrays
                and hasattr(old, "shape")
                and not callable(value)
                and np.shape(value) != old.shape
            ):
                raise InputError(
                    f"'{name}' has shape {old.shape}, not {np.shape(value)}. "
                    f"For many values use sweep{either(' or jax.vmap')}."
                )
            if name not in parameters:
                table = "initial" if name in self.initial else "weights"
                arguments[table] = {**vars(Named(arguments[table])), name: value}
        return _built(arguments, _derivation=derivation, _groups=groups, **kept)

    def __repr__(self) -> str:
        def brief(values: Mapping[str, object]) -> Named:
            return Named((k, in_brief(v) if k in self._groups.arrays else v) for k, v in vars(Named(values)).items())

        rows = {"groups": Named((k, v if isinstance(v, str) else len(v)) for k, v in self.groups.items())}
        rows |= {"initial": brief(self.initial), "parameters": brief({**parameters_of(self.model), **self.weights})}
        rows["parameters"] = Named((k, v) for k, v in vars(rows["parameters"]).items() if k not in self.noise)
        rows["noise"] = Named(self.noise)
        lower, upper = (brief({k: self.bounds[k][i] for k in self.bounds}) for i in (0, 1))
        rows["bounds"] = Named((k, f"[{lower[k]}, {upper[k]}]".replace(" each", "")) for k in self.bounds)
        rows["choose"] = Named((k, f"[{in_brief(a)}, {in_brief(b)}]") for k, (a, b) in vars(self.choose).items())
        horizon = " to ".join(map(str, self.horizon)) if has_free_horizon(self) else self.horizon
        lines = [f"  {key:<11}{str(entries)[1:-1]}" for key, entries in rows.items() if entries]
        lines += [f"  pulses     {', '.join(pulse.name for pulse in self.pulses)}"] * bool(self.pulses)
        limit = "" if self.switches is None else f"; at most {self.switches} switches"
        lines += [f"  on or off  {', '.join(self.on_off)}{limit}"] * bool(self.on_off)
        return "\n".join([f"Problem: {title_of(self)}", *lines, f"  horizon    {horizon}"])


_ARGUMENTS = tuple(inspect.signature(Problem.__init__).parameters)[1:]
# What a problem made from another takes over from it, and need not find again.
_inherited: contextvars.ContextVar[Mapping[str, Any]] = contextvars.ContextVar(
    "inherited", default=types.MappingProxyType({})
)


def _built(arguments: Mapping[str, Any], **inherited: object) -> Problem:
    token = _inherited.set(inherited)
    try:
        return Problem(**arguments)
    finally:
        _inherited.reset(token)


def _with_entries_gathered(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    """Turn changes of single entries into changes of their arrays, applied after any to a whole array."""
    groups = problem._groups
    places = {text: groups.locate(text) for text in changes}
    gathered = {text: value for text, value in changes.items() if not places[text][1]}
    for text, (name, place) in places.items():
        if not place:
            continue
        indices, value = groups.arrays[name], changes[text]
        old: Any
        new: Sequence[Any]
        if name in problem.bounds:
            old = gathered.get(name, problem.bounds[name])
            old = as_pair(
                f"'{name}'", old if isinstance(old, tuple | list) else (old, old), infinite=True, indices=indices
            )
            new = as_pair(f"'{text}'", value if isinstance(value, tuple | list) else (value, value), infinite=True)
        else:
            old, new = gathered.get(name, problem.values[name]), [value]
            if callable(old) and name not in problem.initial:
                raise InputError(f"'{name}' varies in time, so it is set as a whole, not as '{text}'.")
            old = (as_array_setting(f"'{name}'", old, indices),)
        new = tuple(as_number(f"'{text}'", end, infinite=name in problem.bounds) for end in new)
        ends = tuple(with_entry(one, groups.shape(name), place, end) for one, end in zip(old, new, strict=True))
        gathered[name] = ends if name in problem.bounds else ends[0]
    return gathered


def _leaves_functions_alone(problem: Problem, name: str, new: object) -> bool:
    """Return whether a change only swaps numbers for numbers, or alters words, so that nothing needs tracing."""

    def is_numeric(value: object) -> bool:
        return all(map(is_numeric, value)) if isinstance(value, tuple | list) else not callable(value)

    for table in (problem.values, problem.bounds):
        if name in table:
            return table[name] is not None and new is not None and is_numeric([table[name], new])
    if name in ("horizon", "start", "period"):
        return is_numeric([getattr(problem, name), new])
    return name in ("title", "labels", "claims", "sense", "periods", "burden", "spending", "on_off", "switches")


def _check_order(problem: Problem, trouble: str, name: str, indices: Sequence[Index], ends: Sequence[object]) -> None:
    ends = [resolve(problem, end) for end in ends]
    if is_traced(ends):
        return
    for end in ends if any(map(np.ndim, ends)) else ():
        shaped(f"Each limit on '{name}'", end, shape_of(indices))
    low, high = (np.broadcast_to(end, shape_of(indices)).ravel() for end in ends)
    for i in np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf))):
        raise InputError(f"{trouble.format(entries_over(name, indices)[i])}: [{low[i]:g}, {high[i]:g}].")


def _check_horizon(problem: Problem) -> None:
    shortest, longest = horizon_range(problem)
    if is_traced((shortest, longest)):
        return
    # A free horizon may be bounded below by zero: the optimiser stays inside its bounds.
    if not (shortest >= 0 and longest > 0):
        raise InputError(f"The horizon must be positive, not {shortest:g}.")
    if shortest > longest:
        raise InputError(f"The free horizon is reversed: [{shortest:g}, {longest:g}].")


def _check_decisions(problem: Problem) -> None:
    check_choices(problem)
    for name, ends in vars(problem.choose).items():
        indices = problem._groups.arrays.get(name, ())
        _check_order(problem, "The range of '{}' is reversed or empty", name, indices, ends)
    for pulse in problem.pulses:
        if pulse.every is not None and not is_traced(period := resolve(problem, pulse.every)) and not period > 0:
            raise InputError(f"The period of '{pulse.name}' must be positive, not {period:g}.")


def require_problem(problem: object, verb: str, *, horizon: bool = True) -> None:
    """Refuse anything but a problem that the verb takes, with a horizon if it needs one. Each verb calls this first."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a Problem, not {type(problem).__name__}. Build one with ecojax.Problem or ecojax.load."
        )
    if horizon and problem.horizon is None:
        raise InputError(
            "The problem has no horizon. Give one: horizon under [problem] in a model file, or "
            f"{either('horizon=VALUE', '--set horizon=VALUE')}."
        )
    if horizon and not jax.config.read("jax_enable_x64") and starts_late(problem):
        raise InputError(
            f"In float32 the time has too few digits for a start of {problem.start:g} with so short a horizon. Count "
            "the time from 0, or leave JAX_ENABLE_X64 unset."
        )
    require_unchanged(problem._stamp)
    require(problem, verb)


def starts_late(problem: Problem) -> bool:
    """Return whether the start takes up two or more of the time's digits, as a calendar year or day may."""
    horizon = horizon_range(problem)[1]
    return not is_traced((problem.start, horizon)) and bool(abs(problem.start) > 100 * horizon)


def revised(problem: Problem, **arguments: object) -> Problem:
    """Return a copy with other arguments of `Problem`. Unlike in `replace`, no user's name can shadow one."""
    kept: dict[str, object] = {} if "model" in arguments else dict(_derivation=problem._derivation)
    kept |= {} if "groups" in arguments or "dims" in arguments else dict(_groups=problem._groups)
    return _built({name: getattr(problem, name) for name in _ARGUMENTS} | arguments, **kept)


def title_of(problem: Problem) -> str:
    return problem.title or type(problem.model).__name__
