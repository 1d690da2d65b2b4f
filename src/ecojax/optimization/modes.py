"""A problem with thresholds on its states, restated as a hybrid system that the search can follow.

Each comparison of the states becomes a *mode*: a further state that is 1 while it holds and 0 otherwise. Two triggered
pulses set it. The search then gives each crossing a node of its own, on both sides of which all is smooth.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core.copies import assembled, with_fields
from ecojax.core.model import Model, at_time, parameters_of, with_parameters
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import controls_of, idle_controls, initial_vector, states_of, values_at
from ecojax.core.roster import flat, named_arrays
from ecojax.core.values import Frozen
from ecojax.optimization import settings
from ecojax.runtime.kernels import kernel, remembered
from ecojax.structure.conditions import COMPARISONS
from ecojax.structure.switches import switches_of
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Operation, Program

Term = Callable[[Scalar, Named, Named, Named], Any]


class _Traced:
    """A function of `(t, x, u, p)` at one point, with its comparisons that read the states and not the controls."""

    def __init__(self, problem: Problem, term: Term, t: Scalar, y: Array, u: Array, p: Named) -> None:
        def leaves(t: Scalar, y: Array, u: Array) -> list[Array]:
            found, self.structure = jax.tree.flatten(
                term(t, states_of(problem).named(y), controls_of(problem).named(u), p)
            )
            return found

        self.inputs = [jnp.asarray(part, dtype=float) for part in (t, y, u)]
        self.program = program = Program(trace_of(leaves, *self.inputs))
        wanted = (program.reading([1]) - program.reading([2])) & program.needed_for(program.outputs)
        self.comparisons: list[Operation] = [
            o
            for o in program.operations
            if o.name in COMPARISONS and o.outputs[0] in wanted and program.is_float(o.inputs[0])
        ]
        self.sizes = [program.size_of(o.outputs[0]) for o in self.comparisons]

    def run(self, wanted: list[int], modes: Array | None) -> list[Array]:
        def rule(operation: Operation, own: Array) -> Callable[..., Array]:
            return lambda *_: own.astype(bool).reshape(self.program.types[operation.outputs[0]].shape)  # type: ignore[attr-defined]

        pairs = () if modes is None else zip(self.comparisons, jnp.split(modes, np.cumsum(self.sizes)), strict=False)
        return self.program.run(self.inputs, wanted, {o.outputs[0]: rule(o, own) for o, own in pairs})

    def result(self, modes: Array) -> Any:
        return jax.tree.unflatten(self.structure, self.run(self.program.outputs, modes))

    def margins(self, modes: Array | None) -> Float[Array, " modes"]:
        """Return by how much each comparison holds."""
        return flat(COMPARISONS[o.name] * jnp.subtract(*self.run(list(o.inputs), modes)) for o in self.comparisons)


@dataclasses.dataclass(frozen=True)
class _Hybrid:
    """What restates all problems of one structure. Its `problem` has no numbers."""

    problem: Problem
    terms: dict[str, Term]
    places: dict[str, slice]
    names: tuple[str, ...]

    def own(self, x: Named) -> Array:
        return flat(x[name] for name in self.problem.initial)

    def traced(self, key: str, t: Scalar, x: Named, u: Named | None, p: Named) -> tuple[_Traced, Array]:
        controls = jnp.zeros(controls_of(self.problem).size) if u is None else flat(u[name] for name in u)
        modes = flat(x[name] for name in self.names[self.places[key]])
        return _Traced(self.problem, self.terms[key], t, self.own(x), controls, p), modes

    def in_modes(self, key: str) -> Frozen:
        def term(t: Scalar, x: Named, u: Named, p: Named) -> Any:
            traced, modes = self.traced(key, t, x, u, p)
            return traced.result(modes)

        return Frozen(term)

    def without_modes(self, function: Frozen | None) -> Frozen | None:
        """Hide the modes from a user's function, unless its `x` can be read at earlier times too."""

        def hidden(t: Scalar, x: Named, *rest: Named) -> Any:
            return function(t, x if callable(x) else states_of(self.problem).named(self.own(x)), *rest)  # type: ignore[misc]

        return function and Frozen(hidden)

    def pulse(self, key: str, place: int, level: int) -> Pulse:
        name = self.names[self.places[key]][place]

        def when(t: Scalar, x: Named, p: Named) -> Array:
            traced, modes = self.traced(key, t, x, None, p)
            return (2 * level - 1) * traced.margins(modes)[place] > 0

        return Pulse(lambda t, x, u, p: {name: float(level)}, when=when, name=f"{name} to {level}")


def _terms(problem: Problem) -> dict[str, Term]:
    """Return all that is integrated, by keys that no constraint's name can be."""

    def rates(t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Any]:
        return dict(at_time(with_parameters(problem.model, vars(p)), t).rates(t, x, u))

    totals = {f"total {c.name}": c.quantity for c in problem.constraints if c.kind == "total"}
    terms: dict[str, Term | None] = {"rates": rates, "cost": problem.running_cost, **totals}
    return {key: term for key, term in terms.items() if term is not None}


def _at_the_start(problem: Problem) -> dict[str, _Traced]:
    point = problem.start, initial_vector(problem), idle_controls(problem), values_at(problem, problem.start)
    return {key: _Traced(problem, term, *point) for key, term in _terms(problem).items()}


@remembered
def _restated(problem: Problem) -> tuple[tuple[str, ...], type[Model], dict[str, Any]]:
    """Return the names of the modes, the class of model that has them, and the functions that replace the old."""
    counts: dict[str, int] = {}
    jax.eval_shape(lambda given: counts.update({k: sum(v.sizes) for k, v in _at_the_start(given).items()}), problem)
    ends = np.cumsum(list(counts.values())).tolist()
    names = tuple(f"mode {k + 1} of the thresholds" for k in range(ends[-1]))
    places = {key: slice(end - counts[key], end) for key, end in zip(counts, ends, strict=True)}
    hybrid = _Hybrid(problem, _terms(problem), places, names)
    own_rates, hidden = hybrid.in_modes("rates"), hybrid.without_modes

    class WithModes(type(problem.model)):  # type: ignore[misc]
        states = (*problem.model.states, *names)

        def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, Any]:
            return own_rates(t, x, u, Named(parameters_of(self))) | dict.fromkeys(names, 0.0)

    functions = dict(
        running_cost=problem.running_cost and hybrid.in_modes("cost"),
        terminal_cost=hidden(problem.terminal_cost),
        quantities=[
            hybrid.in_modes(f"total {c.name}") if c.kind == "total" else hidden(c.quantity) for c in problem.constraints
        ],
        parts=[{part: hidden(getattr(one, part)) for part in ("change", "when", "cost")} for one in problem.pulses],
        setters=[hybrid.pulse(key, k, level) for key in counts for k in range(counts[key]) for level in (1, 0)],
    )
    return names, WithModes, functions


@remembered
def has_modes(problem: Problem) -> bool:
    """Return whether a problem has thresholds that can be restated, and few enough."""
    if has_delays(problem) or problem.model._base is not None or not switches_of(problem).crosses_in_states:
        return False
    return 0 < len(_restated(problem)[0]) <= settings.MOST_MODES


@kernel
def first_modes(problem: Problem) -> Float[Array, " modes"]:
    return flat(traced.margins(None) > 0 for traced in _at_the_start(problem).values())


def with_modes(problem: Problem, modes: Float[Array, " modes"]) -> Problem:
    """Return the problem as a hybrid system that starts in these modes, which are its last states."""
    names, kind, functions = _restated(problem)
    constraints = zip(problem.constraints, functions["quantities"], strict=True)
    pulses = (with_fields(one, **parts) for one, parts in zip(problem.pulses, functions["parts"], strict=True))
    return with_fields(
        problem,
        model=assembled(kind, vars(problem.model) | dict(states=kind.states)),
        initial=named_arrays(vars(problem.initial) | dict(zip(names, modes, strict=True)), problem._groups),
        running_cost=functions["running_cost"],
        terminal_cost=functions["terminal_cost"],
        constraints=tuple(with_fields(constraint, quantity=quantity) for constraint, quantity in constraints),
        pulses=(*pulses, *functions["setters"]),
    )
