"""The problems with delays whose costates we do not state."""

from typing import NoReturn

import jax
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.capabilities import THRESHOLDS, require
from ecojax.core.errors import InputError
from ecojax.core.moments import FinalStates
from ecojax.core.problem import Problem
from ecojax.core.stamping import example_arguments
from ecojax.verification.stages import has_thresholds


def require_delayed_costates(problem: Problem, verb: str) -> None:
    require(problem, verb, {THRESHOLDS: has_thresholds(problem)})

    def recall(time: ArrayLike) -> NoReturn:
        raise InputError(
            f"{verb} takes no terminal cost with a delay, which makes the costates jump a lag before the end. "
            "solve gives them as numbers."
        )

    def terminal(t: Array) -> None:
        t, x, _, p = example_arguments(problem, t)
        if problem.terminal_cost:
            problem.terminal_cost(t, FinalStates(x, recall), p)

    jax.eval_shape(terminal, 0.0)
