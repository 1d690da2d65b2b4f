"""One chunk of members: the fast way first, then surer ways for those that it fails.

What happens to a member depends on that member alone, so no result depends on the chunking.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ecojax.core.problem import Problem
from ecojax.core.status import Code
from ecojax.ensembles import evaluate
from ecojax.ensembles.batches import (
    PEAK_WATCHES,
    Columns,
    bytes_of_a_member,
    in_batches,
    members_that_fit,
    most_members,
)
from ecojax.ensembles.job import Job
from ecojax.optimization.flow import known
from ecojax.optimization.grid import padded
from ecojax.optimization.optimum import trimmed
from ecojax.optimization.setup import Request
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import optimum, prepare
from ecojax.optimization.starts import Guess
from ecojax.simulation.choose import is_age_structured
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.kernels import compiled

_FEWEST_STEPS, _MOST_STEPS = 32, 2**12
_DOUBLINGS = 4
_R0_AT_ONCE = 16
_WARM_INTERVALS, _WARM_ITERATIONS = 200, 1000


@dataclasses.dataclass(frozen=True)
class Work:
    """A job with the settings that its central member suggests. It can be sent to another process.

    Attributes:
        alike: whether the same fixed steps, or with `optimize` the same grid, can serve all members.
    """

    job: Job
    optimize: bool
    float64: bool
    starts: int
    alike: bool
    steps: int = 0
    warm: Any = None

    def tuned(self, central: np.ndarray) -> "Work":
        if not self.alike:
            return self
        with jax.enable_x64(self.float64):
            if self.optimize:
                return dataclasses.replace(self, warm=_warm_start(self.job, central, self.starts))
            steps = _FEWEST_STEPS
            while not is_age_structured(self.job.problem) and steps <= _MOST_STEPS:
                if self._fixed(steps, central[None])["error"][0] <= self.job.tolerance / 3:
                    return dataclasses.replace(self, steps=steps)
                steps = steps * 3 // 2
            return self

    def _fixed(self, steps: int, values: np.ndarray) -> Columns:
        rows = self.job.nodes.size if self.job.request.needs_curves else 1
        size = members_that_fit(bytes_of_a_member(self.job, rows), most_members()[0])
        return in_batches(lambda batch: evaluate.by_fixed_steps(self.job, batch, np.float64(steps)), values, size)

    def _adaptive(self, job: Job, stiff: bool, values: np.ndarray) -> Columns:
        rows = max(job.nodes.size, PEAK_WATCHES * ("peak" in job.request.outputs and is_age_structured(job.problem)))
        size = members_that_fit(bytes_of_a_member(job, rows, stiff=stiff), most_members()[1])
        return in_batches(lambda batch: evaluate.adaptively(job, batch, stiff), values, size)

    def _warm_started(self, values: np.ndarray) -> Columns:
        problem, request, guess = self.warm
        job = self.job._replace(problem=problem)
        size = members_that_fit(bytes_of_a_member(job, request.grid.nodes.size, optimize=True), most_members()[1])
        return in_batches(lambda batch: evaluate.by_optimising(job, batch, request, guess), values, size)

    def _solved_afresh(self, values: np.ndarray) -> Columns:
        def one(batch: np.ndarray) -> Any:
            found = optimum(_request(self.job, self.job.member(batch[0])), None, True)[1]
            return jax.tree.map(lambda column: np.asarray(column)[None], _outputs(self.job, batch[0], found))

        return in_batches(one, values, 1)

    def _ways(self) -> Iterator[tuple[Callable[[np.ndarray], Columns], tuple[Code, ...]]]:
        """Each way to evaluate members, and the failures that it may mend."""
        job, failures = self.job, tuple(code for code in Code if code > Code.COMPLETED)
        if self.optimize:
            yield from [(self._warm_started, failures)] * (self.warm is not None)
            yield self._solved_afresh, failures
            return
        for doubling in range(_DOUBLINGS if self.steps else 0):
            yield functools.partial(self._fixed, self.steps * 2**doubling), failures
        yield functools.partial(self._adaptive, job, False), failures
        yield functools.partial(self._adaptive, job, True), (Code.TOO_MANY_STEPS,)
        for doubling in range(1, _DOUBLINGS if is_age_structured(job.problem) else 0):
            finer = job.problem.replace(cells=job.problem.model.cells * 2**doubling)  # type: ignore[attr-defined]
            yield functools.partial(self._adaptive, job._replace(problem=finer), False), (Code.INACCURATE,)

    def run(self, values: np.ndarray) -> Columns:
        found: Columns = {}
        with jax.enable_x64(self.float64):
            for way, mends in self._ways():
                if not found:
                    found = way(values)
                elif (redo := np.isin(found["code"], mends)).any():
                    for name, column in way(values[redo]).items():
                        found[name][redo] = column
            if "R0" in self.job.request.outputs:
                found |= in_batches(functools.partial(evaluate.reproduction_numbers, self.job), values, _R0_AT_ONCE)
        aside = ("code", "error", "baseline_cost", "disease_free")
        results = [column for name, column in found.items() if name not in aside]
        finite = np.all([np.isfinite(column).reshape(len(values), -1).all(axis=1) for column in results], axis=0)
        code = np.where((found["code"] <= Code.COMPLETED) & ~finite, Code.NOT_A_NUMBER, found["code"]).astype(np.int8)
        for column in results:
            column[code > Code.COMPLETED] = np.nan
        return found | dict(code=code)


_outputs = compiled(evaluate.optimal_outputs)


def _request(job: Job, problem: Problem, **options: Any) -> Request:
    exact = known("trajectories" in job.request.outputs)
    return prepare(problem, float(job.tolerance), **options)._replace(exact_controls=exact)


def _warm_start(job: Job, central: np.ndarray, starts: int) -> tuple[Problem, Request, Guess] | None:
    """The central optimum as a guess, with the method and the grids that it needed."""
    problem = job.member(central)
    request, best = optimum(_request(job, problem), None, True)
    if not best.status.ok:
        return None
    problem, count = request.problem, int(best.grid.count)
    # A lone start needs no coarse grid to be compared on.
    intervals = max(_WARM_INTERVALS, count // 2) if starts == 1 and not request.exact_controls else None
    optimizer = "newton" if best.used_newton else "spg"
    request = _request(
        job, problem, intervals=intervals, starts=starts, stiff=request.options.stiff, optimizer=optimizer
    )
    if intervals is None:
        least = 2 * (int(request.grid.count) + request.options.breakpoints)
        request = request._replace(grid=padded(request.grid, max(2 * count, least)))
    request = request.with_options(history=_WARM_ITERATIONS)._replace(max_iterations=known(_WARM_ITERATIONS))
    return problem, request, (GivenControls(problem, Solution(problem, trimmed(best), False, 0.0).controls), None)
