"""The dynamics that suit a problem's kind of model."""

from ecojax.core.problem import Problem
from ecojax.simulation.dynamics import AbstractDynamics
from ecojax.simulation.ode import OdeDynamics


def dynamics_of(problem: Problem, stiff: bool = False) -> AbstractDynamics:
    return OdeDynamics(problem, stiff)
