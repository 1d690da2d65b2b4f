"""What the change in each state is computed from."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from ecojax.core.named import Named
from ecojax.core.past import Earlier, Recalling, at_rest, has_delays, timed_parameters
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import controls_of, states_of, values_at
from ecojax.core.roster import named_arrays
from ecojax.runtime.kernels import remembered
from ecojax.steady.period import changing_pulses
from ecojax.steady.terms import model_rates
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program, inputs_read

# These only add their floating operands, or move their entries about.
_ADDITIVE = {
    *("add", "sub", "convert_element_type", "copy", "copy_p", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "concatenate", "pad", "gather", "scatter", "scatter-add"),
    *("select_n", "stop_gradient"),
}
_Terms = Callable[[Problem, Array, Named, Named], list[ArrayLike]]


class Reads(NamedTuple):
    """Some states, the places of some of the problem's numbers, and perhaps the time."""

    states: set[str]
    numbers: set[int]
    time: bool


def _only_adds_to(trace: ClosedJaxpr, state: int) -> bool:
    """Whether a state's new value is its old one plus terms that do not read it."""
    program = Program(trace)
    new, reading = program.outputs[state], program.reading([state])
    on_the_way = reading & program.needed_for([new])
    steps = [operation for operation in program.operations if not on_the_way.isdisjoint(operation.outputs)]
    if new not in reading or any(step.name not in _ADDITIVE or not program.is_float(step.outputs[0]) for step in steps):
        return False
    others = {slot for step in steps for slot in step.inputs} - reading
    terms = set(filter(program.is_float, others))
    if not program.reading(range(program.inputs)).isdisjoint(others - terms):
        return False
    # With those terms at 0, each entry must come back to its own place.
    shapes = [getattr(kind, "shape", ()) for kind in program.types]
    old = np.random.default_rng(0).integers(1, 2**20, shapes[state]).astype(float)
    program.constants |= {slot: np.zeros(shapes[slot]) for slot in terms} | {state: old}
    program.operations = [operation for operation in program.operations if terms.isdisjoint(operation.outputs)]
    with jax.core.eval_context():
        return np.array_equal(program.run((), [new])[0], old)


def _read_by(problem: Problem, terms: _Terms, are_new_values: bool) -> list[Reads]:
    names = problem.model.states

    def of_arrays(x: list[Array], problem: Problem, t: Array) -> list[Array]:
        idle = controls_of(problem).named(np.zeros(controls_of(problem).size))
        given = named_arrays(zip(names, x, strict=True), problem._groups), idle
        values = terms(problem, t, *(at_rest(problem, *given) if has_delays(problem) else given))
        return [jnp.asarray(value) for value in values]

    trace = trace_of(of_arrays, list(map(np.zeros, states_of(problem).shapes)), problem, 0.0)
    time, reads = len(trace.jaxpr.invars) - 1, inputs_read(trace)
    if are_new_values:
        # The jump, which is the new value less the old, reads the old one unless the two cancel.
        reads = [read - {i} if _only_adds_to(trace, i) else read | {i} for i, read in enumerate(reads)]
    numbers = set(range(len(names), time))
    return [Reads({names[i] for i in read if i < len(names)}, numbers & read, time in read) for read in reads]


def _new_values(number: int) -> _Terms:
    def terms(problem: Problem, t: Array, x: Named, u: Named) -> list[ArrayLike]:
        pulse: Pulse = changing_pulses(problem)[number]
        assert pulse.change is not None
        new = pulse.change(t, x, u, values_at(problem, t))
        return [new[name] if name in new else x[name] for name in problem.model.states]

    return terms


def what_changes_read(problem: Problem) -> dict[str, Reads]:
    """For each state, what its rate and its jumps read."""
    parts = [_read_by(problem, model_rates, False)]
    parts += [_read_by(problem, _new_values(i), True) for i in range(len(changing_pulses(problem)))]
    return {
        name: Reads(
            {state for one in own for state in one.states},
            {place for one in own for place in one.numbers},
            any(one.time for one in own),
        )
        for name, *own in zip(problem.model.states, *parts, strict=True)
    }


@remembered
def what_rates_recall(problem: Problem) -> dict[str, set[str]]:
    """For each state, the states and controls that its rate reads with a delay."""
    rosters = states_of(problem), controls_of(problem)
    names = [name for own in rosters for name in own.names]

    def rates(rows: list[Array], problem: Problem, t: Array) -> list[ArrayLike]:
        earlier = [Named((name, rows[names.index(name)]) for name in own.names) for own in rosters]
        x, u = (
            Recalling(own.named(np.zeros(own.size)), Earlier(t[None], past, timed))
            for own, past, timed in zip(rosters, earlier, (timed_parameters(problem), None), strict=True)
        )
        return model_rates(problem, t, x, u)

    trace = trace_of(rates, [np.zeros((1, *problem._groups.shape(name))) for name in names], problem, 0.0)
    recalled = ({names[i] for i in read if i < len(names)} for read in inputs_read(trace))
    return dict(zip(problem.model.states, recalled, strict=True))


def without_counters(problem: Problem) -> tuple[str, ...]:
    """A counter is a state that no rate or jump reads, its own included, unless that of another counter."""
    reads = what_changes_read(problem)
    names = tuple(reads)
    while (read := tuple(name for name in names if any(name in reads[other].states for other in names))) != names:
        names = read
    return names or tuple(reads)
