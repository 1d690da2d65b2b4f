"""The verb `compare`."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ecojax.analysis.effectiveness import rank
from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, require_count
from ecojax.core.named import Named, stack
from ecojax.core.problem import Problem, has_free_horizon, horizon_range, require_problem, resolve, revised, untitled
from ecojax.core.status import Status
from ecojax.core.tabular import Tabular, as_table
from ecojax.core.values import Frozen
from ecojax.optimization.findings import Findings, trimmed
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import optimum, prepare
from ecojax.simulation.choose import dynamics_of
from ecojax.simulation.kernels import Packed, kernel

MOST_CONTROLS = 6


@dataclasses.dataclass(frozen=True)
class _Accounts:
    """The parts of the objective. Equal parts make equal functions, so nothing compiles twice."""

    running: Frozen | None
    terminal: Frozen | None
    sign: float
    own_burden: Frozen | None
    own_spending: Frozen | None

    def cost(self, t: Any, x: Any, u: Any, p: Any) -> Any:
        return self.sign * self.running(t, x, u, p) if self.running else 0.0

    def _idle_cost(self, t: Any, x: Any, u: Any, p: Any) -> Any:
        return self.cost(t, x, Named((name, p[f"idle {name}"]) for name in u), p)

    def spending(self, *at: Any) -> Any:
        return self.own_spending(*at) if self.own_spending else self.cost(*at) - self._idle_cost(*at)

    def burden(self, *at: Any) -> Any:
        return (self.own_burden or self._idle_cost)(*at)

    def objective(self, t: Any, x: Any, u: Any, p: Any) -> Any:
        traded = self.burden(t, x, u, p) + p["spending weight"] * self.spending(t, x, u, p)
        return (1 - p["trading off"]) * self.cost(t, x, u, p) + p["trading off"] * traded

    def ending(self, t: Any, x: Any, p: Any) -> Any:
        share = 1 - p["trading off"] * (self.own_burden is not None)
        return share * self.sign * self.terminal(t, x, p) if self.terminal else 0.0


@dataclasses.dataclass(frozen=True)
class _Part:
    accounts: _Accounts
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self.accounts, self.name)(*arguments)


@dataclasses.dataclass(frozen=True)
class Strategy:
    name: str
    controls: tuple[str, ...]
    constant: bool
    status: Status
    cost: float
    burden: float
    spending: float
    time: np.ndarray
    states: Any
    schedule: Any


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """What `compare` returns.

    Attributes:
        strategies: no control, each subset of the controls, then the best constant controls. Each has
            `name`, `controls`, `constant`, `status`, `cost`, `burden`, `spending`, `time`, `states` and `schedule`.
        trade_off: rows of weight, spending and burden, at the optimum of burden + weight * spending.
    """

    strategies: tuple[Strategy, ...]
    trade_off: np.ndarray
    _title: str

    def to_pandas(self) -> Any:
        """Each strategy's burden averted, its average and incremental ratios (ACER, ICER), and its standing."""
        import pandas as pd

        columns = ("cost", "burden", "spending")
        table = pd.DataFrame([[getattr(s, c) for c in columns] for s in self.strategies], columns=columns)
        table.index = pd.Index([s.name for s in self.strategies], name="strategy")
        table["averted"] = table.burden.iloc[0] - table.burden
        usable = np.array([s.status.ok for s in self.strategies])
        table["ACER"] = ((table.spending - table.spending.iloc[0]) / table.averted).where((table.averted > 0) & usable)
        table["ICER"], standing = rank(table.spending.where(usable).to_numpy(), table.averted.to_numpy())
        table["standing"] = [word or str(s.status) for word, s in zip(standing, self.strategies, strict=True)]
        return table

    def plot(self) -> Any:
        """Draw the strategies on the trade-off curve. Returns the matplotlib figure."""
        from ecojax.plots.decisions import draw_trade_off

        return draw_trade_off(
            {s.name: (s.spending, s.burden) for s in self.strategies if s.status.ok},
            self.trade_off,
            self._title,
        )

    def __repr__(self) -> str:
        return as_table(self.to_pandas().rename_axis(None))


@kernel
def _integrals(problem: Problem, time: Array, count: Array, controls: Array, slopes: Array, stiff: Any) -> Array:
    """The burden and the spending of a schedule."""
    dynamics = dynamics_of(problem, stiff is not None)
    path = dynamics.follow(time, count, lambda k: lambda t: controls[k] + slopes[k] * (t - time[k]), 1e-9)
    ending = dynamics.terminal_cost(time[-1], path.values[-1]) + path.correction
    return stack([path.values[-1, -2] + ending, path.values[-1, -1]])


class _Contest:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.sign, self.tolerance = -1.0 if problem.sense == "maximize" else 1.0, tolerance
        accounts = _Accounts(problem.running_cost, problem.terminal_cost, self.sign, problem.burden, problem.spending)
        self.idle = {
            name: float(np.clip(0, *(resolve(problem, end) for end in problem.bounds[name]))) for name in problem.bounds
        }
        weights = {"trading off": 0, "spending weight": 1} | {
            f"idle {name}": value for name, value in self.idle.items()
        }
        self.problem = revised(
            untitled(problem),
            running_cost=_Part(accounts, "objective"),
            terminal_cost=_Part(accounts, "ending"),
            weights=vars(problem.weights) | weights,
            sense="minimize",
        )
        totals = [Constraint("total", _Part(accounts, part), at_most=0) for part in ("burden", "spending")]
        self.accounting = revised(self.problem, constraints=totals).replace(**{"trading off": 1})
        # The plan of the whole problem serves every subset, so that they share one compilation.
        self.task, self.grid = prepare(self.problem, tolerance, starts=5)

    def run(self, problem: Problem, guess: Strategy | None) -> tuple[Findings, bool]:
        task, grid = (
            (self.task, self.grid) if problem.periods == self.problem.periods else prepare(problem, self.tolerance)
        )
        horizon = np.mean(horizon_range(problem)) if guess is None else np.ptp(guess.time)
        middles = problem.start + horizon * (grid.nodes[1:] + grid.nodes[:-1]) / 2
        columns = [
            np.full(middles.size, self.idle[name])
            if guess is None
            else np.interp(middles, guess.time, guess.schedule[name])
            for name in problem.bounds
        ]
        decisions = np.column_stack([*columns, np.full(middles.size, horizon)])
        task, found = optimum(task._replace(packed=Packed.of(problem)), grid, decisions, True)
        return found, task.plan.stiff

    def strategy(
        self,
        name: str,
        active: tuple[str, ...],
        guess: Strategy | None,
        constant: bool = False,
        **changes: Any,
    ) -> Strategy:
        problem = self.problem.replace(**{k: v for k, v in self.idle.items() if k not in active}, **changes)
        problem = revised(problem, periods=float(horizon_range(problem)[1])) if constant else problem
        found, stiff = self.run(problem, guess)
        course, best = found.course, Solution(problem, trimmed(found), stiff, False, self.tolerance)
        burden, spending = _integrals(
            self.accounting,
            course.time,
            found.grid.count,
            course.controls,
            course.slopes,
            () if stiff else None,
        )
        return Strategy(
            name,
            active,
            constant,
            found.status,
            float(self.sign * found.cost),
            burden,
            spending,
            best.time,
            best.states,
            best.controls,
        )


def compare(
    problem: Problem,
    *,
    burden: Callable[..., Any] | None = None,
    spending: Callable[..., Any] | None = None,
    trade_off: int = 9,
    tolerance: float = 1e-4,
) -> Comparison:
    """Optimise every subset of the controls, and rank them by cost-effectiveness.

    A control that is left out stays as near to zero as its bounds allow. At most 6 may be free.

    Args:
        problem: what to compare on.
        burden: a function `(t, x, u, p)` whose integral is the harm. The default is the problem's
            own, or else the cost less what the controls add to it.
        spending: likewise, the price. The default is what the controls add to the running cost.
        trade_off: how many weights to trace the trade-off curve with.
        tolerance: as in `solve`.
    """
    require_problem(problem)
    prepare(problem, tolerance)
    problem = revised(problem, burden=burden or problem.burden, spending=spending or problem.spending)
    names = tuple(
        name for name in problem.bounds if len({float(resolve(problem, end)) for end in problem.bounds[name]}) > 1
    )
    if not 0 < len(names) <= MOST_CONTROLS:
        raise InputError(
            f"compare needs 1 to {MOST_CONTROLS} free controls, not {len(names)}. Hold the others constant."
        )
    contest = _Contest(problem, tolerance)
    strategies: list[Strategy] = []
    for active in (subset for size in range(len(names) + 1) for subset in itertools.combinations(names, size)):
        # Starting from the best of its subsets, a strategy cannot end worse than they are.
        subsets = [s for s in strategies if s.status.ok and set(s.controls) < set(active)]
        guess = min(subsets, key=lambda s: contest.sign * s.cost, default=None)
        strategies.append(contest.strategy(" + ".join(active) or "no control", active, guess))
    none, full = strategies[0], strategies[-1]
    if not has_free_horizon(problem):
        strategies.append(contest.strategy("best constant", names, None, constant=True))

    curve = []
    if require_count("trade_off", trade_off, 0, 1000) and full.status.ok and full.spending > none.spending:
        # Around the weight at which the whole strategy only just pays.
        even = abs(none.burden - full.burden) / (full.spending - none.spending) or 1.0
        for weight in even * np.geomspace(0.02, 8, trade_off):
            point = contest.strategy("", names, full, **{"trading off": 1, "spending weight": weight})
            curve.append([weight, *((point.spending, point.burden) if point.status.ok else (np.nan, np.nan))])
    return Comparison(tuple(strategies), np.array(curve).reshape(-1, 3), problem.title)
