"""The verb `policy`."""

from typing import Literal

import numpy as np

from ecojax.core.errors import InputError, require_known
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import known_bounds
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.feedback.network import rule_by_a_network
from ecojax.feedback.on_a_grid import rule_on_a_grid, why_no_grid
from ecojax.feedback.result import Policy
from ecojax.feedback.scales import ControlScale
from ecojax.feedback.sizes import telling_changes
from ecojax.optimization.request import prepare
from ecojax.optimization.search import facts_of
from ecojax.optimization.solve import solve_to_the_end
from ecojax.optimization.under_noise import best_schedule, require_smooth_paths
from ecojax.runtime.xla import drafts
from ecojax.simulation.noisy.rules import Tabulated
from ecojax.simulation.noisy.sampling import Sampling, follow, paired_gain, pilot, sample
from ecojax.simulation.noisy.simulate import require_paths
from ecojax.simulation.noisy.timeline import timeline_of
from ecojax.simulation.noisy.walk import VALIDATING, Run
from ecojax.structure.noise import without_noise

# In standard errors, a loss against the schedule that chance does not explain.
_SIGNIFICANT = 3


def policy(
    problem: Problem,
    *,
    paths: int | None = None,
    seed: int = 0,
    tolerance: float = 1e-3,
    method: Literal["grid", "network"] | None = None,
) -> Policy:
    """Find the best rule u(t, x), and judge it beside the best schedule on paths that neither was found from.

    The rule acts all the time; or once in each of the problem's `periods`; or, for an amount, just before each pulse.

    Args:
        problem: one with controls and a cost, with or without noise.
        paths: how many the rule is judged on: 10000, or at most 1e8.
        seed: the random seed of all paths.
        tolerance: the relative error allowed in the mean cost.
        method: `"grid"` for dynamic programming, or `"network"` to train a small network. The default is the grid for
            up to three states.
    """
    require_problem(problem, "policy")
    require_known("method", [method or "grid"], ("grid", "network"))
    sampling, bare = Sampling.of(paths, seed, tolerance), untitled(problem)
    require_paths(problem, "policy")
    require_smooth_paths(problem, "policy")
    if not problem.bounds:
        raise InputError("The model has no controls, so a rule has nothing to set.")
    if (obstacle := why_no_grid(bare)) and method == "grid":
        raise InputError(f"Dynamic programming takes no model with {obstacle}. Use the network.")
    method = method or ("network" if obstacle else "grid")

    plain = solve_to_the_end(without_noise(problem))
    with drafts(False):
        if problem._noise:
            schedule = best_schedule(problem, plain, sampling).run
        else:
            schedule = Run(bare, timeline := timeline_of(bare), Tabulated(timeline.table(plain.controls)))
        start = pilot(schedule, sampling, VALIDATING)
        if not start.is_finite:
            raise InputError(f"No schedule was found for a rule to start from. {start.status(tolerance).message}")
        bounds, natural = known_bounds(problem), facts_of(prepare(plain.problem)).sizes
        used = np.abs(schedule.rule.table[: schedule.timeline.count] - np.clip(0, *bounds)).max(axis=0)  # type: ignore[attr-defined]
        telling = telling_changes(start, bounds, sampling.seed) if problem._noise else np.nan
        scale = ControlScale.of(bounds, np.maximum(used, np.where(np.isnan(telling), natural[: used.size], telling)))
        if method == "grid":
            run, code = rule_on_a_grid(start, np.asarray(plain.states._values), scale, sampling)
        else:
            run, code = rule_by_a_network(start, scale, sampling)
        found = sample(run, sampling)
        if problem._noise:
            fixed = follow(found.run._replace(rule=schedule.rule), sampling.paths, sampling.seed)
            schedule_cost, (gain, doubt) = fixed.cost, paired_gain(found, fixed)
        else:
            schedule_cost, doubt = float(plain.cost), 0.0
            gain = (found.cost - schedule_cost) * (1 if problem.sense == "maximize" else -1)
    code = Code.COARSE_RULE if gain < -tolerance * found.cost_size - _SIGNIFICANT * doubt else code
    status = Status(np.int64(code)) if (status := found.status(tolerance)).ok else status
    return Policy(problem, status, found, method, schedule_cost, gain, doubt, tolerance)
