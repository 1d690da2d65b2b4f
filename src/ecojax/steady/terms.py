"""A model's rates and new infections at constant controls, with any past.

A *past* has a row for each lag, with the delayed states and then the delayed controls.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.model import at_time
from ecojax.core.named import Named
from ecojax.core.past import Earlier, Recalling, at_rest, timed_parameters
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls, controls_of, states_of
from ecojax.runtime.kernels import compiled
from ecojax.structure.lags import Lags, lags_of
from ecojax.systems.ode import OdeSystem
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program


def model_rates(problem: Problem, t: Array, x: Named, u: Named) -> list[ArrayLike]:
    return [*OdeSystem(problem).model_rates(t, x, u)]


def new_infections(problem: Problem, t: Array, x: Named, u: Named) -> list[ArrayLike]:
    given = at_time(problem.model, t).infections(t, x, u)
    return [given.get(name, 0.0) for name in problem.model.states]


def delays_of(problem: Problem) -> Lags:
    """Of a problem that has some."""
    found = lags_of(problem)
    assert found is not None
    return found


def _recalling(problem: Problem, t: Array, x: Named, u: Named, past: Array | None) -> tuple[Named, Named]:
    if past is None:
        return at_rest(problem, x, u)
    found = delays_of(problem)
    times, (states, controls) = t - found.values(problem), jnp.split(past, [found.states.size], axis=1)
    return (
        Recalling(x, Earlier(times, Named(found.states.named(states)), timed_parameters(problem))),
        Recalling(u, Earlier(times, Named(found.controls.named(controls)))),
    )


@compiled
def delayed_terms(problem: Problem, of_infections: bool, t: Array, x: Array, past: Array | None) -> Array:
    """For all states. With no `past`, at rest. One trace serves the many places that differentiate it."""

    def terms(problem: Problem, t: Array, x: Array, past: Array | None) -> Array:
        present = states_of(problem).named(x), controls_of(problem).named(constant_controls(problem))
        values = (new_infections if of_infections else model_rates)(problem, t, *_recalling(problem, t, *present, past))
        return states_of(problem).vector(values, "The term of '{}'")

    # Each reading of an earlier time recalls every state, and most are not used.
    program = Program(trace_of(terms, problem, t, x, past))
    return program.run(jax.tree.leaves((problem, t, x, past)), program.outputs)[0]
