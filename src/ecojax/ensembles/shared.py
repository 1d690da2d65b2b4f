"""Whether the members of an ensemble change at the same times, and so can take their steps together."""

import jax
import numpy as np
from jax import Array

from ecojax.core.cells import has_cells
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range
from ecojax.ensembles.design import corners_of
from ecojax.ensembles.job import Job
from ecojax.events.breakpoints import MOST_BREAKPOINTS
from ecojax.optimization.transcription.layout import has_plan
from ecojax.runtime.kernels import kernel
from ecojax.structure.controls import GivenControls
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import system_of


@kernel
def _fractions(problem: Problem, controls: GivenControls) -> tuple[Array, Array]:
    breakpoints = system_of(problem, False, controls).breakpoints
    assert breakpoints is not None
    times, count = breakpoints.listed(MOST_BREAKPOINTS)
    return (times - breakpoints.start) / breakpoints.horizon, count


def with_shared_breakpoints(job: Job, values: np.ndarray, optimize: bool) -> tuple[Job, bool]:
    """The job with them among its nodes, if the members do share them; and whether they do."""
    switches = switches_of(job.problem, job.controls)
    problem = job.problem
    if not optimize and (problem.pulses or roles_of(problem).moments or has_delays(problem)):
        return job, False
    # Fixed steps over a kink give derivatives of first order only, whose error halving the steps does not show.
    if job.request.gradient and switches.passed:
        return job, False
    # Nor do they follow a jump whose time is differentiated.
    if job.request.has_elasticities and not optimize and (switches.passed or switches.in_time):
        return job, False
    # Each member's anchors go their own way, and the search that moves them would take minutes to compile as one.
    if optimize and has_plan(problem) and (problem.choose or problem.on_off or any(p.when for p in problem.pulses)):
        return job, False
    if not (switches.in_time or switches.crossed or optimize):
        return job, True
    # Some members, and the corners of their box, show which of the problem's numbers differ.
    rows = [*corners_of(values), *values[:: max(1, len(values) // 4)]]
    problems = [job.member(row) for row in rows]
    same_horizon = len({float(horizon_range(problem)[1]) for problem in problems}) == 1
    if optimize:
        return job, same_horizon or job.problem.periods is None
    numbers = [jax.tree.leaves((problem, job.controls)) for problem in problems]
    timing = switches_of(problems[0], job.controls).timing
    same_timing = all(np.array_equal(other[i], numbers[0][i]) for other in numbers for i in timing)
    if switches.crossed or not (same_horizon and same_timing) or has_cells(job.problem):
        return job, False
    fractions, count = _fractions(problems[0], job.controls)
    nodes = np.union1d(job.nodes, fractions[:count])
    return job._replace(nodes=nodes, reported=np.searchsorted(nodes, job.nodes)), bool(count <= MOST_BREAKPOINTS)
