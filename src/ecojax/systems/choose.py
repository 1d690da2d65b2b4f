"""Which system runs which kind of model."""

from ecojax.core.age_model import AgeModel
from ecojax.core.cells import has_cells, refined, summaries_of
from ecojax.core.model import Model
from ecojax.core.problem import Problem
from ecojax.core.readings import states_of
from ecojax.core.roster import Roster, roster
from ecojax.core.status import Code
from ecojax.structure.controls import GivenControls
from ecojax.systems.age import AgeSystem
from ecojax.systems.base import AbstractSystem
from ecojax.systems.ode import OdeSystem

SYSTEMS: dict[type[Model], type[AbstractSystem]] = {Model: OdeSystem, AgeModel: AgeSystem}
"""A model is run by the system of its nearest class here. Any other kind adds itself."""
_MOST_IMPLICIT_STATES = 300


def system_type(problem: Problem) -> type[AbstractSystem]:
    return next(SYSTEMS[kind] for kind in type(problem.model).__mro__ if kind in SYSTEMS)


def system_of(
    problem: Problem, stiff: bool = False, controls: GivenControls | None = None, apart: bool = True
) -> AbstractSystem:
    """Return a problem's system with all its events, as any run through time needs it."""
    return system_type(problem).of(problem, stiff, controls, apart)


def equations_of(problem: Problem) -> AbstractSystem:
    """Return a problem's system without its events, which is enough for its layout, rates and costs."""
    return system_type(problem)(problem)


def has_free_steps(problem: Problem) -> bool:
    """Return whether its steps may be shortened at will, or are tied to its cells."""
    return system_type(problem.model._base or problem).steps_are_free


def with_states(problem: Problem, size: int) -> Problem:
    """Return the problem on the mesh that a result with so many states was computed on, which may be finer."""
    while has_cells(problem) and equations_of(problem).size < size and (finer := refined(problem, size)):
        problem = finer
    return problem


def is_age_structured(problem: Problem) -> bool:
    return isinstance(problem.model, AgeModel)


def series_of(problem: Problem) -> Roster:
    """Return the names of what a system's `series` holds."""
    return roster(problem._groups, summaries_of(problem) + tuple(problem.initial))


def series_names(problem: Problem) -> tuple[str, ...]:
    return series_of(problem).entries


def suits_implicit_steps(problem: Problem) -> bool:
    """Return whether to turn to them unasked. Each factorises a dense matrix, and a large one would seem to hang."""
    size = equations_of(problem).size if has_cells(problem) and has_free_steps(problem) else states_of(problem).size
    return 0 < size <= _MOST_IMPLICIT_STATES


def seems_stiff(problem: Problem, code: int) -> bool:
    """Return whether implicit steps are worth a try after this failure. Steps that cannot shorten blow up instead."""
    signs = (Code.TOO_MANY_STEPS, Code.LONG_LAG) if has_free_steps(problem) else (Code.BLOW_UP, Code.NOT_A_NUMBER)
    return code in signs and suits_implicit_steps(problem)
