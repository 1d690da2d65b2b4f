"""Which Hamiltonian each control and constraint belongs to: that between pulses, or a pulse's own."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.claims import Claims, multiplier_names
from ecojax.core.constraint import Constraint
from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError, require_known
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import names_of, states_of, values_at
from ecojax.core.stamping import untitled
from ecojax.runtime.kernels import remembered
from ecojax.structure.roles import Names, roles_of
from ecojax.structure.switches import switches_of
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program

Trigger = Literal["timed", "threshold", "compound"]
"""No state moves the time of a "timed" pulse. A "compound" condition has no one smooth threshold."""

_ORDERINGS = ("gt", "ge", "lt", "le")
_STEPS = (*_ORDERINGS, "eq", "ne", "floor", "ceil", "round", "sign", "rem", "cond")


class Multipliers(NamedTuple):
    """The names of the multipliers.

    Attributes:
        pulses: by its place in the list, that of each pulse with a condition.
        crossings: the one name for that of every threshold in the rates or the cost.
    """

    constraints: list[str]
    pulses: dict[int, str]
    crossings: str


def without_conditions(problem: Problem) -> Problem:
    """Return the problem with no pulse's condition, so that its thresholds are those of its rates and its cost."""
    return with_fields(untitled(problem), pulses=tuple(with_fields(pulse, when=None) for pulse in problem.pulses))


def has_thresholds(problem: Problem) -> bool:
    return switches_of(without_conditions(problem), None).crosses_in_states


def names_of_multipliers(problem: Problem, claims: Claims | None) -> Multipliers:
    taken, count = [*names_of(problem), *(claims.costates.values() if claims else ())], len(problem.constraints)
    conditional = [k for k, pulse in enumerate(problem.pulses) if pulse.when]
    *names, last = multiplier_names(count + len(conditional), taken)
    return Multipliers(names[:count], dict(zip(conditional, names[count:], strict=True)), last)


def new_values(pulse: Pulse, t: object, x: Named, u: Named, p: Named) -> dict[str, Array]:
    """Of the states that it changes."""
    new = pulse.change(t, x, u, p) if pulse.change else {}
    if not isinstance(new, Mapping):
        raise InputError(f"The change of '{pulse.name}' must return a dict of new values, by the states' names.")
    require_known(f"state in the change of '{pulse.name}':", new, x)
    return vars(Named(new))


def _condition(problem: Problem, pulse: int) -> Program:
    """Its inputs are the time, the vector of states and the problem's numbers."""
    when, states = problem.pulses[pulse].when, states_of(problem)
    assert when is not None
    shapes = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (states.size,)))
    return Program(trace_of(lambda t, x, own: when(t, states.named(x), values_at(own, t)), *shapes, problem))


def _sides(condition: Program) -> tuple[int, ...]:
    """The slots of the greater side and the lesser, if it is one comparison of sides that are continuous."""
    sources = {operation.outputs[0]: operation for operation in condition.operations if operation.outputs}
    last = sources.get(condition.outputs[0])
    while last and last.name == "convert_element_type":
        last = sources.get(last.inputs[0])
    if not last or last.name not in _ORDERINGS:
        return ()
    within = condition.needed_for(last.inputs) & condition.reading([1])
    if any(slot in sources and (sources[slot].name in _STEPS or not condition.is_float(slot)) for slot in within):
        return ()
    return last.inputs if last.name in ("gt", "ge") else last.inputs[::-1]


def gap_of(problem: Problem, pulse: int) -> Callable[[Array, Array], Array]:
    """The function of the time and the vector of states that rises through 0 at a pulse's threshold."""
    condition, numbers = _condition(problem, pulse), jax.tree.leaves(problem)
    return lambda t, x: jnp.subtract(*condition.run([t, x, *numbers], _sides(condition))).astype(float).reshape(())


@remembered
def _triggers(problem: Problem) -> list[Trigger]:
    def trigger(pulse: int) -> Trigger:
        condition = _condition(problem, pulse)
        reads_time, reads_states = (slot in condition.needed_for(condition.outputs) for slot in (0, 1))
        # With no rates only another pulse can carry the states over a threshold that stands still.
        if roles_of(problem).is_discrete and not reads_time:
            return "timed"
        return "threshold" if _sides(condition) else "compound" if reads_states else "timed"

    return [trigger(k) if pulse.when else "timed" for k, pulse in enumerate(problem.pulses)]


class Stages:
    """A pulse is known by its place in the problem's list.

    Attributes:
        is_stepwise: whether the problem is in discrete time and nothing accrues between its pulses. Their Hamiltonians
            and the terminal cost are then all there is, and each holds the constraints on states.
    """

    def __init__(self, problem: Problem) -> None:
        self.roles = roles = roles_of(untitled(problem))
        self.triggers = _triggers(untitled(problem)) if problem.pulses else []
        self.is_stepwise = (
            roles.is_discrete
            and problem.running_cost is None
            and all(self._is_summed(c) or self._is_on_states(c) for c in problem.constraints if c.kind != "final")
        )

    def _is_on_states(self, constraint: Constraint) -> bool:
        return constraint.kind == "always" and not self.roles.of_constraints.get(constraint.name)

    def _is_summed(self, constraint: Constraint) -> bool:
        """Whether it counts at pulses alone. A total that reads other controls too has a rate as well."""
        return self.roles.is_sudden(constraint.name) and (
            constraint.kind == "always" or self.roles.of_constraints[constraint.name] <= self.roles.sudden
        )

    def is_integrated(self, constraint: Constraint) -> bool:
        return not (constraint.kind == "final" or self.is_stepwise or self._is_summed(constraint))

    def is_at_the_end(self, constraint: Constraint) -> bool:
        return constraint.kind == "final" or (self.is_stepwise and self._is_on_states(constraint))

    def is_at(self, pulse: int, constraint: Constraint) -> bool:
        shared = self.roles.of_constraints.get(constraint.name, Names()) & self.roles.of_pulses[pulse]
        return bool(shared & self.roles.sudden) or (self.is_stepwise and self._is_on_states(constraint))

    def absent(self, pulse: int | None) -> Names:
        """The amounts that a constraint takes as 0 at a pulse, or between pulses."""
        return self.roles.sudden - (Names() if pulse is None else self.roles.of_pulses[pulse])

    def readers(self, control: str) -> list[int]:
        return [pulse for pulse, names in enumerate(self.roles.of_pulses) if control in names]
