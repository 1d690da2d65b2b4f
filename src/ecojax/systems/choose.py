"""The dynamics that suit a problem's kind of model."""

from ecojax.core.age_model import AgeModel
from ecojax.core.problem import Problem
from ecojax.core.readings import states_of
from ecojax.core.roster import Roster, roster
from ecojax.structure.controls import GivenControls
from ecojax.systems.age import AgeSystem
from ecojax.systems.base import AbstractSystem
from ecojax.systems.ode import OdeSystem

_MOST_IMPLICIT_STATES = 300


def is_age_structured(problem: Problem) -> bool:
    return isinstance(problem.model, AgeModel)


def system_of(problem: Problem, stiff: bool = False, controls: GivenControls | None = None) -> AbstractSystem:
    """With their breakpoints and thresholds, as any run through time needs them."""
    if own := getattr(problem.model, "_dynamics", None):
        return own(problem, stiff)
    return (AgeSystem if is_age_structured(problem) else OdeSystem).of(problem, stiff, controls)


def series_names(problem: Problem) -> tuple[str, ...]:
    return series_of(problem).entries


def suits_implicit_steps(problem: Problem) -> bool:
    """Whether to turn to them unasked. Each factorises a dense matrix, and a large one would seem to hang."""
    return states_of(problem).size <= _MOST_IMPLICIT_STATES


def series_of(problem: Problem) -> Roster:
    """What `dynamics.series` holds."""
    return roster(problem._groups, ("population",) * is_age_structured(problem) + tuple(problem.initial))
