"""What the central member's optimum teaches the others: where to start, and which method and grid to use."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ecojax.core.cells import has_cells
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import known_bounds
from ecojax.core.stamping import untitled
from ecojax.core.status import Code
from ecojax.ensembles import descent, evaluate
from ecojax.ensembles.batches import Columns, batch_size, bytes_of_a_member, in_batches, limits
from ecojax.ensembles.job import Job
from ecojax.optimization.candidates.setup import Optimizer, Request
from ecojax.optimization.candidates.starts import Guess, Guessed, guessed_decisions, simple_schedules
from ecojax.optimization.flow import known
from ecojax.optimization.optimum import Optimum, trim_padding
from ecojax.optimization.request import has_exact_controls, prepare
from ecojax.optimization.search import facts_of, setup_of
from ecojax.optimization.settings import FIRST_INTERVALS
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import optimum
from ecojax.optimization.transcription.grid import first_grid, pad_grid
from ecojax.optimization.transcription.layout import has_plan
from ecojax.runtime.packing import Packed
from ecojax.structure.controls import GivenControls
from ecojax.structure.switches import switches_of

_INTERVALS, _ITERATIONS = 200, 1000
# A member's cost is not judged against less than this share of the central one.
_LEAST_COST = 1e-2
# So many are solved one by one sooner than the whole search is compiled.
FEW_MEMBERS = 16
# So many members get a whole search, whose optima then serve all the others as starts.
_PROBES = 8


def request_for(
    job: Job,
    problem: Problem,
    intervals: int | None = None,
    starts: int | None = None,
    optimizer: Optimizer = None,
    stiff: bool | None = None,
) -> Request:
    request = prepare(problem, float(job.tolerance), intervals, starts, optimizer, stiff=stiff)
    return request._replace(exact_controls=known("trajectories" in job.request.outputs and has_exact_controls(problem)))


class WarmStart(NamedTuple):
    """How to optimise each member.

    Attributes:
        starts: the schedules to try in lanes, scaled to the bounds; None if the search must try its own.
        step: with `cost`, the central member's.
    """

    problem: Problem
    request: Request
    guess: Guess
    starts: np.ndarray | None
    step: float
    cost: float

    def _stepping(self, intervals: int) -> descent.Stepping:
        steps = int(np.ceil(1 / (intervals * self.step) - 1e-3))
        return descent.Stepping(np.zeros(max(steps, 1)), np.float64(max(_LEAST_COST * abs(self.cost), 1e-30)))

    def _proposals(self, job: Job, values: np.ndarray) -> np.ndarray | None:
        if self.starts is None:
            return None
        z = descent.best_of_starts(job, values, self.starts, self._stepping(FIRST_INTERVALS))
        if self.request.options.refine:
            return z
        intervals = int(self.request.grid.count)
        return descent.on_a_finer_grid(job, values, z, intervals, self._stepping(intervals))

    def _searched(self, job: Job, values: np.ndarray, request: Request, z: np.ndarray | None, chunk: int) -> Columns:
        """Search for these members, in batches that suit the whole `chunk`, so that a second try needs no new code."""

        def search(rows: np.ndarray) -> Named:
            guesses = (self.guess, None) if z is None else (None, z[rows])
            return evaluate.by_optimising(job, values[rows], request, *guesses)

        bytes_each = bytes_of_a_member(job, request.grid.nodes.size, optimize=True)
        return in_batches(search, np.arange(len(values)), batch_size(chunk, bytes_each, limits().search))

    def optimise(self, job: Job, values: np.ndarray) -> Columns:
        job, request = job._replace(problem=self.problem), self.request
        z = self._proposals(job, values)
        if z is None or request.options.refine:
            return self._searched(job, values, request, z, len(values))
        # Both grids have the finer one's capacity, and so share their code.
        finer = first_grid(self.problem, 2 * z.shape[1])
        coarser = request._replace(grid=pad_grid(request.grid, int(finer.count)))
        found = self._searched(job, values, coarser, np.concatenate([z, z], axis=1), len(values))
        if (rough := found["code"] == Code.INACCURATE).any():
            halved = np.repeat(z[rough], 2, axis=1)
            again = self._searched(job, values[rough], request._replace(grid=finer), halved, len(values))
            for name, column in again.items():
                found[name][rough] = column
        return found


def _fits_in_lanes(request: Request, best: Optimum) -> bool:
    """Whether all members can take the same explicit steps, and SPG needs no more than their bounds."""
    problem, switches = request.problem, switches_of(request.problem)
    is_smooth = not (switches.in_time or switches.crossed or switches.roots)
    is_plain = not (best.used_newton or request.options.stiff or has_cells(problem) or problem.constraints)
    is_plain &= not (problem.choose or has_plan(problem))
    is_plain &= not problem._groups.arrays and request.options.optimizer != "lbfgs"
    lower, upper = facts_of(request).space.box()
    return bool(is_smooth and is_plain and problem.periods is None and (best.units == upper - lower).all())


def _scaled(controls: ArrayLike, problem: Problem) -> np.ndarray:
    lower, upper = known_bounds(problem)
    return (np.asarray(controls) - lower) / np.where(upper > lower, upper - lower, 1)


def _optima_of_probes(job: Job, request: Request, members: np.ndarray) -> list[np.ndarray]:
    """Return the optima, on the first grid, of members that are spread far apart. Each may have a basin of its own."""
    places = members / np.where(np.ptp(members, axis=0) > 0, np.ptp(members, axis=0), 1)
    gaps, found = np.linalg.norm(places - np.median(places, axis=0), axis=1), []
    for _ in range(min(_PROBES, len(members))):
        gaps = np.minimum(gaps, np.linalg.norm(places - places[farthest := gaps.argmax()], axis=1))
        probe = request._replace(packed=Packed.of(untitled(job.member(members[farthest]))))
        best = optimum(probe.with_options(stays_coarse=True), None, False)[1]
        if best.status.ok:
            found.append(_scaled(best.decisions[:FIRST_INTERVALS], probe.problem))
    return found


def _scaled_starts(job: Job, request: Request, guess: Guess, count: int, members: np.ndarray) -> np.ndarray:
    """Return the central optimum and `count - 1` simple schedules; and beside those, the optima of other members."""
    facts, grid = facts_of(request), first_grid(request.problem, FIRST_INTERVALS)
    simple = simple_schedules(facts.space, facts.sizes, facts.sizes, count)
    others = [simple.one(known(index)).decisions(facts.space, grid) for index in range(1, count)]
    own = _scaled(np.array([guessed_decisions(setup_of(request, facts), grid, guess), *others]), request.problem)
    return np.array([*own, *(_optima_of_probes(job, request, members) if count > 1 else ())])


def warm_start(job: Job, central: np.ndarray, starts: int, members: np.ndarray) -> WarmStart | None:
    """None if each member is better solved by itself.

    So it is if the central member has no optimum, or needs modes or Newton's method for delays, which cannot be traced;
    and for a few members that do not fit in lanes.
    """
    request, best = optimum(request_for(job, job.member(central)), None, True)
    if not best.status.ok or best.modes is not None or (best.used_newton and request.options.has_delays):
        return None
    problem, count = request.problem, int(best.grid.count)
    guess = Guessed(GivenControls(problem, Solution(problem, trim_padding(best, problem), False, 0.0).controls))
    in_lanes = _scaled_starts(job, request, guess, starts, members) if _fits_in_lanes(request, best) else None
    if in_lanes is None and len(members) <= FEW_MEMBERS:
        return None
    starts = starts if in_lanes is None else 1
    # A lone start needs no coarse grid to be compared on.
    intervals = (
        max(_INTERVALS, count // 2) if starts == 1 and not (request.exact_controls or has_plan(problem)) else None
    )
    optimizer = request.options.optimizer or (
        "newton" if best.used_newton else "lbfgs" if request.options.has_delays else "spg"
    )
    request = request_for(job, problem, intervals, starts, optimizer, request.options.stiff).with_options(
        step_capacity=best.step_capacity
    )
    if intervals is None:
        least = (
            request.grid.spans.size
            if has_plan(problem)
            else 2 * (int(request.grid.count) + request.options.breakpoints)
        )
        request = request._replace(grid=pad_grid(request.grid, max(2 * count, least)))
    if not has_plan(problem):
        request = request.with_options(history=_ITERATIONS)._replace(max_iterations=known(_ITERATIONS))
    return WarmStart(problem, request, guess, in_lanes, float(best.step), float(best.cost))
