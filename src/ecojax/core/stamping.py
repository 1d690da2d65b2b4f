"""What a problem computes, which decides whether two problems may share compiled code."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.cells import CellModel
from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.functions import Role, call_functions, with_stand_ins
from ecojax.core.model import at_time
from ecojax.core.named import Named
from ecojax.core.past import at_rest, history_of
from ecojax.core.readings import resolve, values_at
from ecojax.core.roster import named_arrays
from ecojax.core.values import Frozen, Written
from ecojax.tracing.jaxprs import RECALL
from ecojax.tracing.stamps import Stamp, stamps_in

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


def example_arguments(problem: Problem, t: Array) -> tuple[Array, Named, Named, Named]:
    """Return a `(t, x, u, p)` to trace a function with, in which each name differs from the others."""
    model = problem.model
    groups = problem._groups

    def filled(name: str, value: Array) -> Array:
        return jnp.broadcast_to(value, groups.shape(name)) if name in groups.arrays else value

    x: dict[str, object] = {name: filled(name, t + i) for i, name in enumerate(model.states, start=1)}
    u = {name: filled(name, t - i) for i, name in enumerate(model.controls, start=1)}
    return t, with_stand_ins(problem, named_arrays(x, groups), -t), named_arrays(u, groups), values_at(problem, t)


def _call_each_function(problem: Problem, t: Array) -> list[object]:
    t, x, u, p = example_arguments(problem, t)
    model, timings = at_time(problem.model, t), [(pulse.at, pulse.every, pulse.start) for pulse in problem.pulses]
    results = [
        p,
        call_functions(problem, Role.ANY, t, *at_rest(problem, x, u), (x, jax.tree.map(jnp.negative, x))),
        model._initial_terms(x) if isinstance(model, CellModel) else [],
        [resolve(problem, setting) for setting in functions_in((timings, problem.choose))],
        [resolve(problem, setting) for setting in functions_in((problem.horizon, problem.bounds, problem.period))],
        [resolve(problem, limit) for c in problem.constraints for _, limit, _ in c._sides()],
        [history_of(problem, name, t, p) for name in problem.history],
    ]
    return [leaf for leaf in jax.tree.leaves(results) if not callable(leaf)]


def looks_back(problem: Problem, quantity: Callable[[Array, Named, Named, Named], object]) -> bool:
    """Return whether a function of `(t, x, u, p)` reads an earlier time."""

    def call(problem: Problem, t: Array) -> object:
        t, x, u, p = example_arguments(problem, t)
        return quantity(t, *at_rest(problem, x, u), p)

    if isinstance(quantity, Written):
        return quantity._looks_back
    return RECALL in Stamp(call, untitled(problem), 0.0).operations


def functions_in(tree: object) -> list[Frozen]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Frozen))
    return [leaf for leaf in leaves if isinstance(leaf, Frozen)]


def stamp_of(problem: Problem) -> Stamp:
    """Hash what the model, the costs, the constraints and the settings now compute."""
    horizon, bounds = (tuple(functions_in(settings)) for settings in (problem.horizon, problem.bounds))
    bare = with_fields(untitled(problem), horizon=horizon, bounds=bounds, _stamp=None)
    is_built_in = all(str(getattr(part, "__module__", "")).startswith("ecojax.papers.") for part in _code_of(problem))
    return Stamp(_call_each_function, bare, 0.0, may_change=not is_built_in)


def _code_of(problem: Problem) -> list[object]:
    return [problem.model, *(frozen.function for frozen in functions_in(untitled(problem)))]


def stamp_if_needed(problem: Problem) -> Stamp | None:
    """Return the problem's stamp, or None for a model file, which reads nothing from outside and may trace slowly."""
    return None if all(isinstance(part, Written) for part in _code_of(problem)) else stamp_of(problem)


def require_unchanged(tree: object) -> None:
    """Refuse to go on if a stamped function in the tree has changed, since compiled code would not follow it."""
    if any(stamp.has_changed() for stamp in stamps_in(tree)):
        raise InputError(
            "A global variable, or another value that the problem's functions read from outside, has changed "
            "since the problem was built. Build the Problem again; or make that value a parameter or a weight, "
            "and change it with replace."
        )


def untitled(problem: Problem) -> Problem:
    """Return the problem without its titles and labels, so that scenarios of one model share compiled code."""
    words: dict[str, object] = dict(title="", _labels=(), _observations=(), _priors=())
    return with_fields(problem, **words, claims=None, burden=None, spending=None)
