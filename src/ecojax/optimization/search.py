"""The search for an optimum: a few starts on a coarse grid, then finer grids for the best of them.

The loops run in Python when their values are known, and as `lax` loops when they are traced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.status import Code, first_of
from ecojax.optimization.assess import assess, replay
from ecojax.optimization.first_order import descend
from ecojax.optimization.grid import Grid, bisected
from ecojax.optimization.newton import newton
from ecojax.optimization.starts import first_decisions, natural_reach
from ecojax.optimization.transcription import Layout
from ecojax.optimization.trial import Iterate, Replay, Scales, Task, Trial
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.kernels import repeat, when

_GRADIENTS_BEFORE_NEWTON = 60
_LARGEST_NEWTON_STATE = 100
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
    nothing = Replay(jnp.zeros((capacity + 1, y.size)), zero, 0 * ones, none, zero, none, zero)
    bounded = jnp.isfinite(layout.upper - layout.lower).all()
    reach = jax.lax.cond(bounded, lambda: jnp.ones(layout.width), lambda: natural_reach(layout))
    curved = (task.plan.optimizer == "newton") | (_may_switch(task) & (~bounded | bool(rows.all) | layout.free))
    scales = Scales(reach, zero + 1, ones, ones)
    return Trial(grid, iterate, nothing, scales, jnp.max(grid.widths), zero, zero, none, no, curved, ~no)


def _may_switch(task: Task) -> bool:
    return task.plan.optimizer is None and task.plan.states <= _LARGEST_NEWTON_STATE


@jax.jit
def begin(task: Task, grid: Grid, starts: Array) -> Search:
    """A search that has done nothing yet. `starts` has one entry for each start."""
    blank = _blank_trial(task, Layout(task.problem), grid)
    unknown, none = blank.step + jnp.inf, blank.rounds
    return Search(blank, none, starts * jnp.nan, unknown, unknown, none, none, blank.again)


@jax.jit
def _next_trial(task: Task, search: Search, blank: Trial, guess: GivenControls | None) -> Trial:
    def start() -> Trial:
        decisions = first_decisions(Layout(task.problem), blank.grid, blank.scales.reach, search.turn, guess)
        iterate = blank.iterate._replace(decisions=decisions)
        return blank._replace(iterate=iterate, curved=blank.curved | search.best.curved, step=search.best.step)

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
        return best._replace(grid=grid, iterate=iterate, rounds=blank.rounds, warm=good, again=blank.again)

    return jax.lax.cond(search.turn < search.start_costs.size, start, refine) if task.plan.refine else start()


def _optimise(task: Task, trial: Trial) -> Trial:
    def by_gradient(trial: Trial) -> Trial:
        if not _may_switch(task):
            return trial._replace(iterate=descend(task, trial, task.max_iterations))
        iterate = descend(task, trial, np.asarray(_GRADIENTS_BEFORE_NEWTON))
        slow = (_known(iterate.code) != int(Code.CONVERGED)) & (_known(iterate.iterations) < task.max_iterations)
        return trial._replace(iterate=iterate, curved=slow)

    def by_newton(trial: Trial) -> Trial:
        return trial._replace(iterate=newton(task, trial))

    if task.plan.optimizer != "newton":
        trial = when(~_known(trial.curved), by_gradient, trial)
    if task.plan.optimizer == "newton" or _may_switch(task):
        trial = when(trial.curved, by_newton, trial)
    return trial._replace(warm=np.asarray(True), rounds=_known(trial.rounds) + 1)


def _known(value: Any) -> Any:
    """Arithmetic on a known value is done by NumPy: JAX would compile each operation."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def _settle(task: Task, trial: Trial) -> Trial:
    """Optimise on one grid until the fixed steps and the scales agree with the answer."""

    def round_(state: tuple[Trial, Any]) -> tuple[Trial, Any]:
        trial = when(state[1], lambda trial: _optimise(task, trial), state[0])
        trial = trial._replace(replay=replay(task, trial.grid, trial.iterate.decisions, np.asarray(False)))
        return assess(task, trial), np.asarray(True)

    # A new start is assessed first, to get its step and scales. A refined optimum already has them.
    return repeat(lambda state: state[0].again, round_, (trial, trial.warm))[0]


def _outcome(trial: Trial) -> Array:
    broken = trial.replay.code != int(Code.COMPLETED)
    return first_of((broken, trial.replay.code), otherwise=trial.iterate.code)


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


@jax.jit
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

    failures = jnp.where(converged | (turn < starts), 0, search.failures + 1)
    refinable = task.plan.refine & (2 * best.grid.count <= best.grid.spans.size) & (failures < _FAILED_GRIDS)
    refinable &= (best.mismatch <= task.tolerance / 2) & (best.iterate.iterations < task.max_iterations)
    code = first_of((converged & ~accurate, Code.INACCURATE), otherwise=outcome)
    unfinished = (turn < starts) | ((code != int(Code.CONVERGED)) & refinable)
    return Search(best, turn, start_costs, change, best.mismatch + grid_error, failures, code, unfinished)


def carry_on(task: Task, search: Search, guess: GivenControls | None) -> Search:
    """Run a search to its end."""
    blank = search.best

    def turn(search: Search) -> Search:
        return _record(task, search, _settle(task, _next_trial(task, search, blank, guess)))

    return repeat(lambda search: search.unfinished, turn, search)
