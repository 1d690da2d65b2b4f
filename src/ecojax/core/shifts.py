"""The numbers of a problem in which derivatives are taken, and the problem with each of them shifted."""

from collections.abc import Mapping
from typing import Any

from jax.typing import ArrayLike

from ecojax.core.problem import Problem
from ecojax.core.readings import resolve


def numbers_of(problem: Problem) -> dict[str, Any]:
    """Return each parameter, weight and initial value that is one number, or an array over groups."""
    resolved = {k: resolve(problem, v) if k in problem.initial else v for k, v in vars(problem.values).items()}
    shape = problem._groups.shape
    return {name: value for name, value in resolved.items() if getattr(value, "shape", None) in ((), shape(name))}


def shifted(problem: Problem, shifts: Mapping[str, ArrayLike]) -> Problem:
    """Add to some numbers. A field derived from others, and an initial value written in them, go on following them."""
    derived = problem._derivation.fields
    written = [name for name in shifts if callable(problem.values[name])]
    plain = [name for name in shifts if name not in (*derived, *written)]
    for names in (plain, *([name] for name in derived if name in shifts), written):
        problem = problem.replace(**{k: resolve(problem, problem.values[k]) + shifts[k] for k in names})
    return problem
