"""What a problem computes, which decides whether two problems may share compiled code."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.age_model import AgeModel
from ecojax.core.constraint import Constraint
from ecojax.core.copies import with_fields
from ecojax.core.model import at_time
from ecojax.core.moments import with_times_read
from ecojax.core.named import Named
from ecojax.core.past import at_rest, history_of
from ecojax.core.readings import rates_of, resolve, values_at
from ecojax.core.roster import named_arrays
from ecojax.core.tracing import RECALL, Stamp
from ecojax.core.values import Frozen

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


def example_arguments(problem: Problem, t: Array) -> tuple[Array, Named, Named, Named]:
    """`(t, x, u, p)` to trace a function with. Each name is told from the others, and from any constant."""
    model = problem.model
    groups = problem._groups

    def filled(name: str, value: Array) -> Array:
        return jnp.broadcast_to(value, groups.shape(name)) if name in groups.arrays else value

    x: dict[str, object] = {name: filled(name, t + i) for i, name in enumerate(model.states, start=1)}
    if isinstance(model, AgeModel):
        ages = t * jnp.arange(model.cells + 1)
        x |= dict(population=-t, ages=ages, density=-ages, integral=lambda values: jnp.sum(ages * values))
    u = {name: filled(name, t - i) for i, name in enumerate(model.controls, start=1)}
    return t, named_arrays(x, groups), named_arrays(u, groups), values_at(problem, t)


def _call_each_function(problem: Problem, t: Array) -> list[object]:
    t, x, u, p = example_arguments(problem, t)
    present, (x, u) = x, at_rest(problem, x, u)
    model, timings = at_time(problem.model, t), [(pulse.at, pulse.every, pulse.start) for pulse in problem.pulses]

    def final(constraint: Constraint) -> object:
        if isinstance(model, AgeModel):
            return constraint.quantity(t, x, p)
        return with_times_read(constraint, t, present, jax.tree.map(jnp.negative, present), p)

    results = [
        p,
        vars(Named(rates_of(problem, t, x, u))),
        vars(Named(model.infections(t, x, u))),
        problem.running_cost and problem.running_cost(t, x, u, p),
        problem.terminal_cost and problem.terminal_cost(t, x, p),
        [final(c) if c.kind == "final" else c.quantity(t, x, u, p) for c in problem.constraints],
        [[f(t, x, u, p) for f in (pulse.change, pulse.cost) if f] for pulse in problem.pulses],
        [pulse.when(t, x, p) for pulse in problem.pulses if pulse.when],
        [resolve(problem, setting) for setting in _functions_in((timings, problem.choose))],
        [resolve(problem, setting) for setting in _functions_in((problem.horizon, problem.bounds, problem.period))],
        [resolve(problem, limit) for c in problem.constraints for _, limit, _ in c._sides()],
        [history_of(problem, name, t, p) for name in problem.history],
    ]
    if isinstance(model, AgeModel):
        results += [model.mortality(x.ages, t, x, u), model.fertility(x.ages, t, x, u), model.initial_density(x.ages)]
    return [leaf for leaf in jax.tree.leaves(results) if not callable(leaf)]


def looks_back(problem: Problem, quantity: Callable[[Array, Named, Named, Named], object]) -> bool:
    """Whether a function of `(t, x, u, p)` reads an earlier time."""

    def call(problem: Problem, t: Array) -> object:
        t, x, u, p = example_arguments(problem, t)
        return quantity(t, *at_rest(problem, x, u), p)

    known = getattr(quantity, "_looks_back", None)
    return RECALL in Stamp(call, untitled(problem), 0.0).operations if known is None else known


def _functions_in(tree: object) -> list[Frozen]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Frozen))
    return [leaf for leaf in leaves if isinstance(leaf, Frozen)]


def stamp_of(problem: Problem) -> Stamp:
    """What the model, the costs, the constraints and the settings compute as of now."""
    horizon, bounds = (tuple(_functions_in(settings)) for settings in (problem.horizon, problem.bounds))
    bare = with_fields(untitled(problem), horizon=horizon, bounds=bounds, _stamp=None)
    is_built_in = all(str(getattr(part, "__module__", "")).startswith("ecojax.papers.") for part in _code_of(problem))
    return Stamp(_call_each_function, bare, 0.0, may_change=not is_built_in)


def _code_of(problem: Problem) -> list[object]:
    return [problem.model, *(frozen.function for frozen in _functions_in(untitled(problem)))]


def stamp_if_needed(problem: Problem) -> Stamp | None:
    """A model file's equations read nothing from outside, and a large one is slow to trace."""
    return None if all(getattr(part, "_self_contained", False) for part in _code_of(problem)) else stamp_of(problem)


def untitled(problem: Problem) -> Problem:
    """The problem without its words, so that scenarios of one model share their compiled code."""
    words: dict[str, object] = dict(title="", _labels=(), _observations=(), _priors=())
    return with_fields(problem, **words, claims=None, burden=None, spending=None)
