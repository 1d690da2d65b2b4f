"""What the page shows for one problem: its optimum or its simulation, and R0."""

import contextlib
import dataclasses
import functools
import logging
import warnings
from collections.abc import Iterator

import numpy as np

from ecojax.core.curves import Schedule, outlines, ramped_schedule
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.readings import has_cost, has_free_horizon, horizon_range
from ecojax.core.stamping import untitled
from ecojax.exploration.dials import Settings
from ecojax.optimization.candidates.starts import Guessed
from ecojax.optimization.flow import known
from ecojax.optimization.optimum import trim_padding
from ecojax.optimization.request import prepare
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import optimum, solve
from ecojax.plots.look import Panel
from ecojax.simulation.simulate import simulate
from ecojax.simulation.trajectory import AbstractCourse
from ecojax.steady.field import infected_states
from ecojax.steady.reproduction import reproduction_number
from ecojax.structure.controls import GivenControls
from ecojax.systems.choose import is_age_structured

# Every guess has so many, so that none needs new code.
_GUESS_INTERVALS = 200
# Between the nodes of a coarse grid a constraint is met only roughly.
_PROVISIONAL_TOLERANCE, _WITH_CONSTRAINTS = 1e-3, 2e-2
# A warm start's controls are not refined, and its one start says nothing of others.
_ONLY_WHEN_FINAL = ("controls", "starts")


@dataclasses.dataclass(frozen=True)
class Answer:
    """A `result` that can be drawn, or else a `failure`.

    Attributes:
        is_final: whether it is that of the full search, and not of a warm start.
        tuned: the problem before any control was held off.
        rows: the summary.
        notes: the warnings that came with it.
    """

    is_final: bool
    result: AbstractCourse | None = None
    failure: str = ""
    settings: Settings = dataclasses.field(default_factory=Settings)
    tuned: Problem | None = None
    panels: tuple[Panel, ...] = ()
    rows: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


def in_words(error: Exception) -> str:
    """The page outlives any error. One that is not the input's fault leaves its traceback in the log."""
    if isinstance(error, InputError):
        return str(error)
    logging.getLogger("ecojax").error("The live page met an error.", exc_info=error)
    return f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """On leaving, the list has the words of each warning for the user, once."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield notes
    notes += dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)


def is_optimised(problem: Problem) -> bool:
    return has_cost(problem) and bool(problem.bounds or problem.choose or has_free_horizon(problem))


def _stretched(last: Solution, problem: Problem) -> Schedule:
    """Its controls, over this problem's horizon."""
    shares, curves = np.linspace(0, 1, _GUESS_INTERVALS + 1), outlines(last.controls)
    middles = last.time[0] + last.horizon * (shares + 0.5 / _GUESS_INTERVALS)
    values = np.column_stack([np.interp(middles, *curve) for curve in curves.values()])
    horizon = last.horizon if has_free_horizon(problem) else float(horizon_range(problem)[1])
    return ramped_schedule(tuple(curves), problem.start + horizon * shares, values, 0 * values)


def warm_solve(problem: Problem, last: Solution) -> Solution:
    """From one start, on a coarse grid. It may stay with an optimum that is no longer the best."""
    tolerance = _WITH_CONSTRAINTS if problem.constraints else _PROVISIONAL_TOLERANCE
    request = prepare(problem, tolerance, starts=1, stiff=last._stiff).with_options(stays_coarse=True)
    guess = Guessed(GivenControls(problem, _stretched(last, problem)), known(last.horizon)) if problem.bounds else None
    request, found = optimum(request, guess, False)
    return Solution(problem, trim_padding(found, untitled(problem)), request.options.stiff, tolerance)


def answer_to(problem: Problem, last: Solution | None = None) -> Answer:
    """With a `last` optimum to start from, it is provisional."""
    warm = last if is_optimised(problem) else None
    find = functools.partial(warm_solve, last=warm) if warm else solve if is_optimised(problem) else simulate
    with noting_warnings() as notes:
        result: AbstractCourse = find(problem)
        if not result.status.ok:
            return Answer(warm is None, failure=f"{result.status}: {result.status.message}")
        rows = [row for row in result._rows() if warm is None or row[0] not in _ONLY_WHEN_FINAL]
        rows[0] = rows[0] if warm is None else ("status", "provisional")
        panels, count = result._panels(()), len(result._drawable())
    notes += [f"{len(panels)} of {count} curves are drawn. The table has all."] * (len(panels) < count)
    return Answer(warm is None, result, panels=tuple(panels), rows=tuple(rows), notes=tuple(notes))


def has_R0(problem: Problem) -> bool:
    return is_age_structured(problem) or bool(infected_states(problem))


def R0_in_words(problem: Problem, average: bool | float) -> str:
    """Or why there is none."""
    try:
        with noting_warnings() as notes:
            number = f"{reproduction_number(problem, average=average):.6g}" + " for the averaged model" * bool(average)
    except Exception as error:
        return in_words(error)
    return " ".join([number, *(f"({note})" for note in notes)])
