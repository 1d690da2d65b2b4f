"""`simulate` for a model with noise, or under a rule that `policy` has found."""

import abc
from collections.abc import Mapping

import numpy as np

from ecojax.core.capabilities import TRACED, require
from ecojax.core.errors import InputError
from ecojax.core.options import option
from ecojax.core.problem import Problem
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.runtime.kernels import is_tracing
from ecojax.simulation.noisy.paths import Paths, watched_states
from ecojax.simulation.noisy.rules import AbstractRule, Given
from ecojax.simulation.noisy.sampling import Sampling, sample
from ecojax.simulation.noisy.timeline import timeline_of
from ecojax.simulation.noisy.walk import Run
from ecojax.structure.controls import GivenControls
from ecojax.structure.noise import require_sound_draws


class AbstractPolicy(abc.ABC):
    """A result that holds a rule, which only paths can follow."""

    @abc.abstractmethod
    def _rule_for(self, problem: Problem) -> tuple[AbstractRule, np.ndarray]:
        """Return the rule and the times at which it jumps, or refuse a problem that it does not fit."""


def require_paths(problem: Problem, verb: str, *arguments: object, **unusable: object) -> None:
    """Refuse what paths cannot follow, and any of the verb's options that they have no use for."""
    for name in (name for name, value in unusable.items() if value is not None):
        raise InputError(f"{verb} takes no {option(name)}. Its accuracy is set by {option('tolerance')}.")
    require(problem, verb, {TRACED: is_traced((problem, arguments)) or is_tracing()})
    require_sound_draws(problem)


def run_of(problem: Problem, controls: GivenControls | AbstractPolicy, times: np.ndarray | None) -> Run:
    problem = untitled(problem)
    if isinstance(controls, GivenControls):
        return Run(problem, timeline_of(problem, controls, times), Given(controls))
    rule, nodes = controls._rule_for(problem)
    return Run(problem, timeline_of(problem, None, times, nodes=nodes), rule)


def simulate_paths(
    problem: Problem,
    controls: GivenControls | AbstractPolicy,
    times: np.ndarray | None,
    below: Mapping[str, object] | None,
    sampling: Sampling,
) -> Paths:
    watched, levels = watched_states(problem, below)
    found = sample(run_of(problem, controls, times)._replace(watched=watched, levels=levels), sampling)
    return Paths(problem, found.status(sampling.tolerance), found)
