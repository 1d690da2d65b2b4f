"""The search for an optimum: a few starts on a coarse grid, then finer grids for the best of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.problem import has_free_horizon
from ecojax.core.status import Code, first_of
from ecojax.optimization.assess import assess, replay
from ecojax.optimization.first_order import descend
from ecojax.optimization.grid import Grid, bisected
from ecojax.optimization.newton import newton
from ecojax.optimization.starts import Guess, first_decisions, milder, natural_reach
from ecojax.optimization.transcription import Layout
from ecojax.optimization.trial import Iterate, Replay, Scales, Task, Trial
from ecojax.simulation.choose import series_names

_GRADIENTS_BEFORE_NEWTON = 60
_NEWTON_STEPS, _NEWTON_STEPS_OF_A_RIVAL = 500, 80
_RETREATS = 8
_DISTRUST = 10.0
_FAILED_GRIDS = 3


class Search(NamedTuple):
    """The state of a search.

    Attributes:
        best: the best start so far, on the finest grid so far.
        turn: how many starts and refinements have been made.
        start_costs: the signed cost that each start converged to, or NaN.
        change: the relative change in the cost at the last refinement.
        error: the estimated relative error of the cost.
        failures: how many grids in a row the optimiser has failed on.
    """

    best: Trial
    turn: Array
    start_costs: Array
    change: Array
    error: Array
    failures: Array
    code: Array
    unfinished: Array


def violation(trial: Trial) -> Array:
    return jnp.max(trial.replay.violations / trial.scales.sizes, initial=0.0)


def _blank_trial(task: Task, layout: Layout, grid: Grid) -> Trial:
    capacity, rows, y = grid.spans.size, layout.rows, layout.dynamics.initial()
    zero, none, no = jnp.zeros(()), jnp.zeros((), dtype=int), jnp.array(False)
    decisions = jnp.zeros((capacity, layout.width))
    iterate = Iterate(
        decisions=decisions,
        path_multipliers=jnp.zeros((capacity, len(rows.path))),
        final_multipliers=jnp.zeros(len(rows.final)),
        costates=jnp.full((capacity + 1, y.size + layout.held), jnp.nan, dtype=float),
        gradient=decisions + jnp.nan,
        residual=zero + jnp.nan,
        code=none + int(Code.MAX_ITERATIONS),
        iterations=none,
        history=jnp.full((task.plan.history, 2), jnp.nan, dtype=float),
    )
    ones = jnp.ones(len(rows.all))
    series = jnp.zeros(len(series_names(task.problem)))
    nothing = Replay(jnp.zeros((capacity + 1, y.size)), zero, 0 * ones, none, zero, none, zero, series, no)
    reach = jnp.ones(layout.width) if task.plan.bounded else natural_reach(layout)
    scales = Scales(reach, zero + 1, ones, ones)
    return Trial(grid, iterate, nothing, nothing, scales, jnp.max(grid.widths), zero, zero, none, no, no, ~no)


def _next_trial(task: Task, search: Search, blank: Trial, guess: Guess) -> Trial:
    def start() -> Trial:
        decisions = first_decisions(Layout(task.problem), blank.grid, blank.scales.reach, search.turn, guess)
        iterate = blank.iterate._replace(decisions=decisions)
        return blank._replace(iterate=iterate, baseline=search.best.baseline, curved=search.best.curved)

    def refine() -> Trial:
        best = search.best
        parent = jnp.arange(best.grid.spans.size) // 2
        decisions = best.iterate.decisions[parent]
        layout = Layout(task.problem)
        if layout.ramps:
            first, last = layout.ends(decisions)
            later, middle = (jnp.arange(parent.size) % 2 == 1)[:, None], (first + last) / 2
            ends = [jnp.where(later, middle, first), jnp.where(later, last, middle)]
            decisions = jnp.concatenate([*ends, decisions[:, 2 * layout.controls :]], axis=1)
        iterate = best.iterate._replace(
            decisions=decisions,
            path_multipliers=best.iterate.path_multipliers[parent] / 2,
            code=blank.iterate.code,
        )
        # After a failure the multipliers mean nothing, and the barrier must start from the top.
        good = best.iterate.code == int(Code.CONVERGED)
        iterate = iterate._replace(
            path_multipliers=jnp.where(good, iterate.path_multipliers, 0),
            final_multipliers=jnp.where(good, iterate.final_multipliers, 0),
        )
        grid = bisected(best.grid, keep_periods=task.problem.periods is not None)
        return best._replace(
            grid=grid,
            iterate=iterate,
            baseline=blank.baseline,
            rounds=blank.rounds,
            warm=good,
            again=blank.again,
        )

    return jax.lax.cond(search.turn < search.start_costs.size, start, refine) if task.plan.refine else start()


def _optimise(task: Task, trial: Trial, steps: Array) -> Trial:
    def by_newton(trial: Trial) -> Trial:
        return trial._replace(iterate=newton(task, trial, steps))

    def by_gradient(trial: Trial) -> Trial:
        if task.plan.optimizer not in ("spg, briefly", "spg, then newton"):
            return trial._replace(iterate=descend(task, trial, task.max_iterations))
        iterate = descend(task, trial, jnp.array(_GRADIENTS_BEFORE_NEWTON))
        slow = (iterate.code != int(Code.CONVERGED)) & (iterate.iterations < task.max_iterations)
        return trial._replace(iterate=iterate, curved=slow)

    if task.plan.optimizer == "spg, then newton":
        trial = jax.lax.cond(trial.curved, lambda same: same, by_gradient, trial)
        trial = jax.lax.cond(trial.curved, by_newton, lambda same: same, trial)
    else:
        trial = by_newton(trial) if task.plan.optimizer == "newton" else by_gradient(trial)
    return trial._replace(warm=jnp.array(True), rounds=trial.rounds + 1)


def _settle(task: Task, trial: Trial, steps: Array, retreats: Array) -> Trial:
    """Optimise on one grid until the fixed steps and the scales agree with the answer.

    A start that cannot be simulated is made milder, at most `retreats` times.
    Each part is called from one place only, since every call would be compiled anew.
    """

    def follow(idle: Array, trial: Trial) -> Trial:
        found = replay(task, trial.grid, trial.iterate.decisions, idle == 1)
        return jax.lax.cond(idle == 1, lambda: trial._replace(baseline=found), lambda: trial._replace(replay=found))

    def round_(state: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        trial, ready, retreats = state
        trial = jax.lax.cond(ready, lambda trial: _optimise(task, trial, steps), lambda same: same, trial)
        needs_baseline = (trial.baseline.code < int(Code.COMPLETED)) | (ready & has_free_horizon(task.problem))
        trial = assess(task, jax.lax.fori_loop(0, 1 + needs_baseline, follow, trial))
        retreat = ~ready & (trial.replay.code != int(Code.COMPLETED)) & (retreats > 0)
        # Milder controls do not cure stiffness, though a shorter horizon may end before a singularity.
        retreat &= (trial.replay.code != int(Code.TOO_MANY_STEPS)) | has_free_horizon(task.problem)
        decisions = trial.iterate.decisions
        decisions = jnp.where(retreat, milder(Layout(task.problem), decisions), decisions)
        again = retreat | (trial.again & ~_gave_up(task, trial) & ~(ready & trial.replay.jumped))
        return (
            trial._replace(iterate=trial.iterate._replace(decisions=decisions), again=again),
            ~retreat,
            retreats - 1,
        )

    # A new start is assessed first, to get its step and scales. A refined optimum already has them.
    return jax.lax.while_loop(lambda state: state[0].again, round_, (trial, trial.warm, retreats))[0]


def _gave_up(task: Task, trial: Trial) -> Array:
    return trial.curved & ~trial.replay.jumped & (task.plan.optimizer == "spg, briefly")


def _outcome(trial: Trial) -> Array:
    broken = trial.replay.code != int(Code.COMPLETED)
    return first_of((broken, trial.replay.code), (trial.replay.jumped, Code.THRESHOLD), otherwise=trial.iterate.code)


def _beats(task: Task, trial: Trial, best: Trial) -> Array:
    """A feasible schedule beats the rest, then the cheaper wins; convergence only breaks ties."""

    def standing(trial: Trial) -> tuple[Array, Array]:
        converged, sound = _outcome(trial) == int(Code.CONVERGED), trial.replay.code == int(Code.COMPLETED)
        feasible = converged | (sound & (violation(trial) <= task.tolerance) & (trial.mismatch < 0.01))
        bonus = jnp.where(converged, task.tolerance * trial.scales.cost, 0)
        rank = jnp.where(feasible, 0, jnp.where(sound, 1, 2))
        return rank, jnp.where(feasible, trial.replay.cost - bonus, jnp.max(trial.replay.violations, initial=0.0))

    (rank, score), (best_rank, best_score) = standing(trial), standing(best)
    return (rank < best_rank) | ((rank == best_rank) & (score < best_score))


def _record(task: Task, search: Search, trial: Trial) -> Search:
    starts, turn = search.start_costs.size, search.turn + 1
    starting = search.turn < starts
    take = ~starting | (search.turn == 0) | _beats(task, trial, search.best)
    best = jax.lax.cond(take, lambda: trial, lambda: search.best)
    reached = jnp.where(_outcome(trial) == int(Code.CONVERGED), trial.replay.cost, jnp.nan)
    start_costs = jnp.where(jnp.arange(starts) == search.turn, reached, search.start_costs)

    outcome = _outcome(best)
    converged = outcome == int(Code.CONVERGED)
    comparable = ~starting & converged & (_outcome(search.best) == int(Code.CONVERGED))
    change = jnp.where(comparable, jnp.abs(best.replay.cost - search.best.replay.cost) / best.scales.cost, jnp.inf)
    # The changes still to come sum to a geometric series, once two have shown that they shrink.
    ratio = change / search.change
    tail = jnp.where(jnp.isfinite(search.change) & (ratio < 1), jnp.clip(ratio / (1 - ratio), 1, _DISTRUST), _DISTRUST)
    grid_error = tail * change if task.plan.refine else best.coarsening
    judged = best.mismatch + (grid_error if task.plan.refine else 0)
    accurate = (judged <= task.tolerance) & (violation(best) <= task.tolerance)

    failures = jnp.where((converged & (violation(best) < 0.05)) | (turn < starts), 0, search.failures + 1)
    refinable = task.plan.refine & (2 * best.grid.count <= best.grid.spans.size) & (failures < _FAILED_GRIDS)
    refinable &= (best.mismatch <= task.tolerance / 2) & (best.iterate.iterations < task.max_iterations)
    refinable &= ~best.replay.jumped
    code = first_of((converged & ~accurate, Code.INACCURATE), otherwise=outcome)
    unfinished = (turn < starts) | ((code != int(Code.CONVERGED)) & refinable)
    gave_up = _gave_up(task, trial)
    code, unfinished = first_of((gave_up, Code.STALLED), otherwise=code), unfinished & ~gave_up
    return Search(best, turn, start_costs, change, best.mismatch + grid_error, failures, code, unfinished)


def run_search(task: Task, grid: Grid, starts: int, guess: Guess) -> Search:
    layout = Layout(task.problem)
    blank = _blank_trial(task, layout, grid)

    def turn(search: Search) -> Search:
        # Once one start has converged, another need only show that it leads somewhere better.
        rival = (search.turn < starts) & jnp.isfinite(search.start_costs).any()
        steps = jnp.where(rival, _NEWTON_STEPS_OF_A_RIVAL, _NEWTON_STEPS)
        retreats = jnp.where(search.turn == 0, _RETREATS, 0)
        return _record(task, search, _settle(task, _next_trial(task, search, blank, guess), steps, retreats))

    unknown, none = blank.step + jnp.inf, blank.rounds
    search = Search(blank, none, jnp.full(starts, jnp.nan, dtype=float), unknown, unknown, none, none, blank.again)
    search = jax.lax.while_loop(lambda search: search.unfinished, turn, search)
    if layout.dynamics.breakpoints is None or layout.free:
        return search
    # No refinement would find out a short piece that has no interval of its own.
    missed = layout.dynamics.breakpoints.listed(0)[1] > task.plan.breakpoints
    return search._replace(code=first_of((missed, Code.TOO_MANY_JUMPS), otherwise=search.code))
