"""What a problem's settings come to, as values by name and as vectors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from ecojax.core.constraint import Constraint
from ecojax.core.entries import Amended, in_brief
from ecojax.core.errors import InputError
from ecojax.core.groups import Index, entries_over
from ecojax.core.model import Model, at_time, parameters_of
from ecojax.core.named import Named
from ecojax.core.roster import Roster, named_arrays, roster, shaped
from ecojax.core.values import Frozen, Table, is_traced

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


def has_free_horizon(problem: Problem) -> bool:
    return isinstance(problem.horizon, tuple)


def resolve(problem: Problem, setting: object) -> Any:
    """Return the value of a setting that may be a function of the parameters."""
    if not isinstance(setting, Frozen | Amended):
        return setting
    numbers = {name: value for name, value in vars(problem.initial).items() if not callable(value)}
    return setting(named_arrays({**_parameters_at(problem, problem.start), **numbers}, problem._groups))


def _parameters_at(problem: Problem, t: ArrayLike) -> dict[str, Any]:
    weights = {k: v(t) if isinstance(v, Frozen | Table) else v for k, v in vars(problem.weights).items()}
    return {**parameters_of(at_time(problem.model, t)), **weights}


def values_at(problem: Problem, t: Any) -> Named:
    """Return the `p` of costs and constraints: every named value, as it stands at time `t`."""
    initial = {name: resolve(problem, value) for name, value in vars(problem.initial).items()}
    values, groups = {**_parameters_at(problem, t), **initial}, problem._groups
    arrays = {
        k: shaped(f"'{k}'", values[k], groups.shape(k))
        for k in groups.arrays
        if k in values and not callable(values[k])
    }
    return named_arrays(values | arrays, groups)


def rates_of(problem: Problem, t: Scalar, x: Named, u: Named) -> Mapping[str, ArrayLike]:
    """Return the rate of each state by name. With pulses a model may have no `rates`, and each is then 0."""
    if problem.pulses and type(problem.model).rates is Model.rates:
        return dict.fromkeys(problem.model.states, 0.0)
    return at_time(problem.model, t).rates(t, x, u)


def has_cost(problem: Problem) -> bool:
    return bool(problem.running_cost or problem.terminal_cost or any(pulse.cost for pulse in problem.pulses))


def names_of(problem: Problem) -> list[str]:
    """List every name that the problem uses: for values, controls, indices and a model file's definitions."""
    return [*problem.values, *problem.bounds, *problem._groups.indices, *problem.noise, *problem.model._defined, "t"]


def states_of(problem: Problem) -> Roster:
    return roster(problem._groups, tuple(problem.initial))


def controls_of(problem: Problem) -> Roster:
    return roster(problem._groups, tuple(problem.bounds))


def indices_of(problem: Problem, constraint: Constraint) -> tuple[Index, ...]:
    return tuple(problem._groups.indices[name] for name in constraint.over)


def constraint_names(problem: Problem, *kinds: str) -> tuple[str, ...]:
    """Return a name for each group of each constraint, or only of the constraints of these kinds."""
    chosen = [c for c in problem.constraints if c.kind in kinds or not kinds]
    return tuple(name for c in chosen for name in entries_over(c.name + " " * bool(c.over), indices_of(problem, c)))


def initial_vector(problem: Problem) -> Float[Array, " states"]:
    values = (resolve(problem, problem.initial[name]) for name in problem.initial)
    return states_of(problem).vector(values, "The initial value of '{}'")


def _bounds(problem: Problem, side: int) -> list[ArrayLike]:
    return [resolve(problem, problem.bounds[name][side]) for name in problem.bounds]


def bound_vectors(problem: Problem) -> tuple[Float[Array, " controls"], Float[Array, " controls"]]:
    lower, upper = (controls_of(problem).vector(_bounds(problem, side), "A bound of '{}'") for side in (0, 1))
    return lower, upper


def known_bounds(problem: Problem) -> Float[np.ndarray, "2 controls"]:
    """Return the controls' lower and upper bounds as two NumPy rows. The problem must not be traced."""
    return np.stack([controls_of(problem).known_vector(_bounds(problem, side)) for side in (0, 1)])


def idle_controls(problem: Problem) -> Float[Array, " controls"]:
    """Return the controls' vector with each as near to zero as its bounds allow."""
    lower, upper = bound_vectors(problem)
    return jnp.where(lower >= upper, upper, jnp.where(lower > 0, lower, jnp.where(upper < 0, upper, 0.0)))


def constant_controls(problem: Problem) -> Float[Array, " controls"]:
    """Return the controls' vector with each at 0, unless its bounds hold it at another value."""
    lower, upper = bound_vectors(problem)
    return jnp.where(lower == upper, upper, 0.0)


def horizon_range(problem: Problem) -> tuple[Any, Any]:
    shortest, longest = problem.horizon if has_free_horizon(problem) else (problem.horizon,) * 2
    return resolve(problem, shortest), resolve(problem, longest)


def period_edges(problem: Problem) -> np.ndarray:
    """Return where the periods begin and end, as fractions of the horizon."""
    horizon = horizon_range(problem)[1]
    if is_traced((horizon, problem.start)):
        raise InputError("With periods, the start and the horizon must be plain numbers under jit or vmap.")
    if isinstance(problem.periods, float):
        if horizon / problem.periods > 10_000:
            raise InputError(f"periods of {problem.periods:g} cut the horizon into more than 10000 pieces.")
        edges = np.arange(0, horizon, problem.periods) / horizon
    else:
        edges = (np.array(problem.periods) - problem.start) / horizon
        if ((edges < -1e-9) | (edges > 1 + 1e-9)).any():
            raise InputError(f"The times in periods must lie from {problem.start:g} to {problem.start + horizon:g}.")
    return np.concatenate([[0.0], edges[(edges > 1e-9) & (edges < 1 - 1e-9)], [1.0]])


def idle_in_words(problem: Problem) -> str:
    """Say what "without control" means where some bounds exclude 0, and otherwise return empty text."""
    idle = controls_of(problem).named(np.clip(0, *known_bounds(problem)))
    return ", ".join(f"{name} = {in_brief(np.asarray(idle[name]))}" for name in problem.bounds if np.any(idle[name]))
