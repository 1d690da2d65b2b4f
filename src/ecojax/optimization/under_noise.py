"""The best schedule and constants for a model with noise.

The cost is averaged over fixed paths, which makes it a smooth function for L-BFGS. The result is judged on others.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core import progress
from ecojax.core.capabilities import CHOSEN_TIMES, SOLVE_PATHS, THRESHOLDS, require
from ecojax.core.choices import chosen_entries, with_chosen
from ecojax.core.curves import Schedule, by_entry
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, known_bounds
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.optimization.candidates.scaling import units_for
from ecojax.optimization.candidates.starts import simple_schedules
from ecojax.optimization.request import prepare
from ecojax.optimization.search import facts_of
from ecojax.optimization.solution import Solution
from ecojax.optimization.solvers.lbfgs import QuasiNewtonState, bounded_lbfgs
from ecojax.runtime.kernels import kernel
from ecojax.runtime.lanes import each_member
from ecojax.simulation.noisy.paths import Paths
from ecojax.simulation.noisy.rules import Tabulated
from ecojax.simulation.noisy.sampling import Sampling, pilot, risk_of, sample, tail_weights
from ecojax.simulation.noisy.timeline import INTERVALS, Timeline, timeline_of
from ecojax.simulation.noisy.walk import BLOCK, TRAINING, Run, block_key, path_costs
from ecojax.structure.switches import switches_of

Decisions = Float[np.ndarray, "intervals columns"]
"""A column for each control, and then for each chosen constant, of which the first row counts."""

# Starts are compared on so few paths. The best goes on to this many times more, and again while that pays.
_FEW_PATHS, _MORE, _MOST_PATHS = 512, 8, 2**18
# No user's seed is this large.
_OTHER_SEED = 2**25
# Besides the optimum without noise, so many of so many simple schedules are tried.
_STARTS, _SCREENED = 2, 16
# A descent ends once so many iterations have gained this share of the tolerance.
_WINDOW, _SHARE, _ITERATIONS = 10, 0.03, 1000
_MOST_INTERVALS = 3200
# A higher level would leave too few of those paths in the tail.
MOST_CVAR = 0.99


@functools.partial(kernel, batched=True, wide=True)
def _pull_back(run: Run, chosen: Array, seed: Array, blocks: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the costs of some blocks of paths, and the slopes of their weighted sum in the table and the constants."""

    def of_block(given: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        def costs(rule: Tabulated, chosen: Array) -> Array:
            moved = run._replace(problem=with_chosen(run.problem, chosen), rule=rule)
            return path_costs(moved, block_key(seed, jnp.array(TRAINING), given[0]))

        found, pull = jax.vjp(costs, run.rule, chosen)
        by_rule, by_chosen = pull(given[1])
        return found, by_rule.table, by_chosen

    costs, by_table, by_chosen = each_member(of_block, (blocks, weights))
    return costs.ravel(), by_table.sum(axis=0), by_chosen.sum(axis=0)


@kernel
def _first_state(z: Array) -> QuasiNewtonState:
    return bounded_lbfgs(z, z, z).init(z)  # type: ignore[return-value]


@kernel
def _next_point(
    state: QuasiNewtonState, z: Array, value: Scalar, gradient: Array, box: Array, metric: Array
) -> tuple[Array, QuasiNewtonState]:
    move, state = bounded_lbfgs(*box, metric).update(gradient, state, z, value=value)  # type: ignore[assignment, call-arg]
    return z + move, state  # type: ignore[operator]


class _Found(NamedTuple):
    value: float
    decisions: Decisions
    has_converged: bool = False
    gain: float = 0.0


@dataclasses.dataclass(frozen=True)
class _Training:
    """The risk of a schedule on one timeline, over fixed paths. It is signed so that less is better.

    Attributes:
        box: with `units`, the bounds and the typical size of each column.
        level: of the CVaR, or 0 for the mean.
        size: what the risk is judged against.
    """

    problem: Problem
    timeline: Timeline
    box: Float[np.ndarray, "2 columns"]
    units: Float[np.ndarray, " columns"]
    sampling: Sampling
    level: float
    size: float = 1.0

    @property
    def controls(self) -> int:
        return controls_of(self.problem).size

    def run(self, decisions: Decisions) -> Run:
        table = np.take_along_axis(decisions[:, : self.controls], self.timeline.sources, axis=0)
        return Run(self.problem, self.timeline, Tabulated(table))

    def chosen_run(self, decisions: Decisions) -> Run:
        return self.run(decisions)._replace(problem=with_chosen(self.problem, decisions[0, self.controls :]))

    def decisions(self, table: np.ndarray, chosen: np.ndarray) -> Decisions:
        return np.clip(np.column_stack([table, np.tile(chosen, (len(table), 1))]), *self.box)

    def with_steps_for(self, decisions: Decisions) -> "_Training":
        """Return it with steps that are short enough for these decisions, and with the size of their cost."""
        found = pilot(self.chosen_run(decisions), self.sampling, TRAINING)
        if not found.is_finite:
            return self
        return dataclasses.replace(self, timeline=found.run.timeline, size=found.cost_size)

    def evaluate(self, decisions: Decisions, paths: int) -> tuple[float, Decisions]:
        """Return the risk and its gradient."""
        # What is reported does not matter here, and its size would call for new code.
        run = self.run(decisions)._replace(timeline=self.timeline._replace(reported=np.zeros(1, dtype=int)))
        sign = -1 if self.problem.sense == "maximize" else 1
        batches = np.arange(paths // BLOCK).reshape(-1, _FEW_PATHS // BLOCK)

        def pull_back(weights: np.ndarray) -> list[np.ndarray]:
            given = zip(batches, sign * weights.reshape(*batches.shape, BLOCK), strict=True)
            parts = (_pull_back(run, decisions[0, self.controls :], self.sampling.seed, *pair) for pair in given)
            return [np.array(part) for part in zip(*parts, strict=True)]

        costs, by_table, by_chosen = pull_back(weights := np.full(paths, 1 / paths))
        if self.level:
            _, by_table, by_chosen = pull_back(weights := tail_weights(sign * costs.ravel(), self.level))
        gradient = np.zeros_like(decisions)
        np.add.at(gradient, (self.timeline.sources, np.arange(self.controls)), by_table.sum(axis=0))
        gradient[0, self.controls :] = by_chosen.sum(axis=0)
        value = float(sign * weights @ costs.ravel())
        return value if np.isfinite(value + gradient.sum()) else np.inf, gradient

    def descend(self, decisions: Decisions, paths: int) -> _Found:
        """Minimise the risk from a start."""
        times, metric = self.timeline.times, np.zeros_like(decisions)
        widths = np.diff(times)[:, None] / (times[-1] - times[0])
        np.add.at(metric, (self.timeline.sources, np.arange(self.controls)), widths)
        metric[0, self.controls :] = 1
        metric[metric == 0] = 1 / self.timeline.count
        state, z, best, history = _first_state(decisions), decisions / self.units, _Found(np.inf, decisions), []
        for _ in range(_ITERATIONS):
            with progress.stage("optimising on {} intervals and {} paths", self.timeline.count, paths):
                value, gradient = self.evaluate(decisions := np.clip(z * self.units, *self.box), paths)
            best = _Found(value, decisions) if value < best.value else best
            history.append(best.value)
            if np.isinf(best.value):
                break
            if len(history) > _WINDOW and history[-_WINDOW - 1] - best.value <= _SHARE * self.allowed:
                return best._replace(has_converged=True, gain=history[0] - best.value)
            scaled = value / self.size, gradient * self.units / self.size, self.box / self.units
            z, state = _next_point(state, z, *scaled, metric)
        return best

    def fresh_gain(self, start: Decisions, found: Decisions, paths: int) -> float:
        """Return how much better `found` is than `start` on other paths."""
        other = dataclasses.replace(self, sampling=self.sampling._replace(seed=self.sampling.seed + _OTHER_SEED))
        return other.evaluate(start, paths)[0] - other.evaluate(found, paths)[0]

    @property
    def allowed(self) -> float:
        return self.sampling.tolerance * self.size


class BestSchedule(NamedTuple):
    """A run under the best schedule and constants, and how the search ended."""

    run: Run
    code: Code
    chosen: Float[np.ndarray, " chosen"]


def require_smooth_paths(problem: Problem, verb: str) -> None:
    """Refuse a cost that jumps with the states, since the derivative of each path would miss the jump."""
    switches = switches_of(untitled(problem))
    require(problem, verb, {THRESHOLDS: switches.crossed or switches.unseen})


def best_schedule(problem: Problem, plain: Solution, sampling: Sampling, level: float = 0.0) -> BestSchedule:
    """Search from the `plain` optimum, without noise, and from simple schedules. Then refine while that pays."""
    facts, problem = facts_of(prepare(plain.problem)), untitled(problem)
    require(problem, SOLVE_PATHS, {CHOSEN_TIMES: facts.dims.nodes_move})
    space, timeline = facts.space, timeline_of(problem)
    columns = np.r_[: space.controls, space.first_chosen : space.width]
    box, units = np.array(space.box())[:, columns], np.asarray(units_for(space, facts.sizes))[columns]
    training = _Training(problem, timeline, box, np.where(units > 0, units, 1), sampling, level)

    simple = simple_schedules(space, facts.sizes, facts.sizes, _SCREENED)
    fractions = (timeline.times[:-1] - timeline.times[0]) / (timeline.times[-1] - timeline.times[0])
    others = [training.decisions(*pair) for pair in zip(simple.at(fractions), simple.chosen, strict=True)]  # type: ignore[arg-type]
    first = training.decisions(timeline.table(plain.controls), np.array([*vars(plain.chosen).values()]))

    def risk(decisions: Decisions) -> float:
        return training.evaluate(decisions, _FEW_PATHS)[0]

    # With noise the plain optimum may be so wild that it needs far shorter steps than any good schedule does.
    rivals = [(training.with_steps_for(start), start) for start in (first, min(others, key=risk))]
    training = min(rivals, key=lambda rival: rival[0].evaluate(rival[1], _FEW_PATHS)[0])[0]
    others.sort(key=risk)
    best = min((training.descend(start, _FEW_PATHS) for start in [first, *others[:_STARTS]]), key=lambda f: f.value)

    training, intervals = training.with_steps_for(best.decisions), INTERVALS
    steps, paths, has_enough = training.timeline.steps.max() / timeline.steps.max(), _FEW_PATHS, False
    while not has_enough and paths < _MOST_PATHS:
        best = training.descend(best.decisions, paths := _MORE * paths)
        # What a schedule loses by fitting its own paths falls in proportion to their number.
        has_enough = best.gain / (_MORE - 1) <= training.allowed
    has_arcs, names = problem.periods is None and not space.kinds.amounts.all(), controls_of(problem).entries
    is_accurate = not has_arcs
    while best.has_converged and not is_accurate and (intervals := 2 * intervals) <= _MOST_INTERVALS:
        finer = dataclasses.replace(
            training,
            timeline=timeline_of(problem, intervals=intervals).with_steps(math.ceil(steps * INTERVALS / intervals)),
        )
        schedule = training.timeline.schedule(names, training.run(best.decisions).rule.table)  # type: ignore[attr-defined]
        start = finer.decisions(finer.timeline.table(schedule), best.decisions[0, space.controls :])
        found = finer.descend(start, paths)
        is_accurate = found.gain <= finer.allowed or finer.fresh_gain(start, found.decisions, paths) <= finer.allowed
        if not is_accurate:
            training, best = finer, found
    code = Code.MAX_ITERATIONS if not best.has_converged else Code.CONVERGED if is_accurate else Code.TOO_ROUGH
    code = Code.NOT_A_NUMBER if np.isinf(best.value) else code if has_enough else Code.FEW_PATHS
    return BestSchedule(training.chosen_run(best.decisions), code, best.decisions[0, space.controls :])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class NoisySolution(Paths):
    """What `solve` returns for a model with noise: `Paths` under the best schedule, which it was not optimised on.

    Attributes:
        problem: the problem that was solved.
        status: `"converged"`, or why not.
        chosen: the best value of each chosen constant.
        baseline_cost: the mean cost with no control and the given constants, on the same paths.
        worse_than_baseline: the share of the paths on which the schedule does worse than that.
        risk: the CVaR of the cost if that was optimised, and otherwise its mean.
    """

    chosen: Named
    baseline_cost: float
    worse_than_baseline: float
    risk: float
    _level: float

    @property
    def controls(self) -> Schedule:
        """The best schedule."""
        run = self._sample.run
        return run.timeline.schedule(controls_of(self.problem).entries, run.rule.table)  # type: ignore[attr-defined]

    def _findings(self) -> list[tuple[str, str]]:
        rows = super()._findings() + [(name, f"{value:.5g}, as chosen") for name, value in vars(self.chosen).items()]
        rows += [("risk", f"{self.risk:.6g}, the mean of the worst {100 * (1 - self._level):.3g}%")] * bool(self._level)
        worse = f"which is better on {100 * self.worse_than_baseline:.3g}% of the paths"
        return [*rows, ("baseline", f"{self.baseline_cost:.6g}, {worse}")]


def solve_with_noise(problem: Problem, plain: Solution, sampling: Sampling, level: float) -> NoisySolution:
    best = best_schedule(problem, plain, sampling, level)
    found, idle = sample(best.run, sampling), np.clip(0, *known_bounds(problem))
    resting = Tabulated(np.tile(idle, (len(best.run.timeline.steps), 1)))
    baseline = sample(found.run._replace(problem=untitled(problem), rule=resting), sampling)
    sign, status = -1 if problem.sense == "maximize" else 1, found.status(sampling.tolerance)
    count = min(found.kept.cost.size, baseline.kept.cost.size)
    return NoisySolution(
        problem=problem,
        status=Status(np.int64(best.code), np.nan, 0, ("the cost",)) if status.ok else status,
        _sample=found,
        chosen=by_entry(chosen_entries(problem), best.chosen),
        baseline_cost=baseline.cost,
        worse_than_baseline=float(np.mean(sign * found.kept.cost[:count] > sign * baseline.kept.cost[:count])),
        risk=risk_of(found.kept.cost, level, problem.sense) if level else found.cost,
        _level=level,
    )
