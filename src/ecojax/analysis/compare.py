"""The verb `compare`."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.analysis.accounts import Accounts, Part
from ecojax.analysis.comparison import Comparison, Strategy
from ecojax.analysis.effectiveness import Margins
from ecojax.core import progress
from ecojax.core.choices import with_chosen
from ecojax.core.copies import with_fields
from ecojax.core.curves import Schedule
from ecojax.core.errors import InputError, require_count
from ecojax.core.groups import by_array
from ecojax.core.problem import Problem, require_problem, revised
from ecojax.core.readings import (
    controls_of,
    has_free_horizon,
    horizon_range,
    idle_controls,
    idle_in_words,
    known_bounds,
    values_at,
)
from ecojax.core.stamping import untitled
from ecojax.core.values import Frozen
from ecojax.ensembles.design import Members, choose_members
from ecojax.optimization.candidates.starts import Guessed
from ecojax.optimization.flow import known
from ecojax.optimization.optimum import Optimum, Trajectories, trim_padding
from ecojax.optimization.request import finest_tolerance, has_exact_controls, prepare
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import optimum
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.runtime.xla import drafts, is_drafting
from ecojax.simulation.figures import look_of
from ecojax.structure.controls import GivenControls
from ecojax.structure.roles import roles_of
from ecojax.systems.choose import system_of

MOST_CONTROLS = 6
# How many random controls are tried at each point of a strategy, to learn the signs of the cost's terms.
_GUESS_TIMES = 100
_PROBES = 4
# The costs' errors stay within this many tolerances of what the controls change, as far as `solve` can go.
_OF_THE_CHANGE = 10
# Of the cost, a change that the finest tolerance can still optimise.
_LEAST_CHANGE = 1e-8


class _Solved(NamedTuple):
    """A strategy that is solved, and not yet split into burden and spending."""

    name: str
    controls: tuple[str, ...]
    constant: bool
    found: Optimum
    stiff: bool
    solution: Solution


@kernel
def _audit(
    problem: Problem, course: Trajectories, count: Array, probes: Array | None, stiff: bool
) -> tuple[Array, Any]:
    """The burden and the spending of a schedule, and what the controls in `probes` do to each term on its way."""
    problem, time = with_chosen(problem, course.chosen), course.time
    part: Part = problem.running_cost.function  # type: ignore[assignment, union-attr]

    def total(weights: Array) -> tuple[Array, Array]:
        weighted = problem.replace(**{"trading off": 1, "burden weight": weights[0], "spending weight": weights[1]})
        system = system_of(weighted, stiff)
        path = system.follow(
            time, count, lambda k: lambda t: course.controls[k] + course.slopes[k] * (t - time[k]), 1e-9
        )
        return system.cost(time[-1], path.values[-1]) + path.correction, path.values

    def changes(t: Array, y: Array, u: Array) -> Array:
        system = system_of(problem)
        point = t, *system.point(t, y, u), values_at(problem, t)
        return jnp.concatenate(part.accounts.changes(*point))

    totals, values = jax.lax.map(total, jnp.eye(2))
    return totals, None if probes is None else jax.vmap(jax.vmap(changes), (None, None, 0))(time, values[0], probes)


def _count_terms(accounts: Accounts, problem: Problem) -> list[int]:
    def changes(problem: Problem) -> list[Array]:
        system, t = system_of(problem), problem.start
        x, u = system.point(t, system.initial(), idle_controls(problem))
        # This refuses a cost that is not one number, before it is taken apart.
        system.integrands(t, x, u)
        return accounts.changes(t, x, u, values_at(problem, t))

    return [terms.size for terms in jax.eval_shape(changes, problem)]


class _Contest:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.sign, self.tolerance = -1.0 if problem.sense == "maximize" else 1.0, tolerance
        roles, pulses = roles_of(untitled(problem)), problem.pulses
        self.accounts = accounts = Accounts(
            problem.running_cost,
            problem.terminal_cost,
            self.sign,
            problem.burden,
            problem.spending,
            tuple(pulse.cost for pulse in pulses),
            tuple(own & roles.sudden - roles.lasting for own in roles.of_pulses),
        )
        self.bounds = known_bounds(problem)
        self.idle = vars(controls_of(problem).named(np.clip(0, *self.bounds)))
        weights = vars(problem.weights) | {"trading off": 0, "burden weight": 1, "spending weight": 1}
        weights |= {f"idle {name}": value for name, value in self.idle.items()}
        problem = revised(untitled(problem), weights=weights)
        self.term_counts = _count_terms(accounts, problem)
        self.problem = revised(
            problem,
            running_cost=Part(accounts, "objective"),
            terminal_cost=Part(accounts, "ending"),
            pulses=[with_fields(one, cost=Frozen(Part(accounts, "objective", k))) for k, one in enumerate(pulses, 1)],
            weights=weights | self._marked(np.ones(sum(self.term_counts))),
            sense="minimize",
        )
        # The options of the whole problem serve every subset, so that they share one compilation.
        self.request = prepare(self.problem, tolerance, starts=5)

    def _marked(self, spent: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(spent.astype(float), np.cumsum(self.term_counts)[:-1])
        return {f"spent terms {k}": own for k, own in enumerate(parts)}

    def run(self, problem: Problem, guess: Solution | None, exact: bool) -> tuple[Optimum, bool]:
        request = self.request if problem.periods == self.problem.periods else prepare(problem, self.tolerance)
        horizon = np.mean(horizon_range(problem)) if guess is None else guess.horizon
        # The same number of times for every guess needs one compilation.
        times = problem.start + horizon * np.arange(_GUESS_TIMES) / _GUESS_TIMES
        middles = times + horizon / (2 * _GUESS_TIMES)
        values = {
            name: np.full(times.size, idle) if guess is None else np.interp(middles, guess.time, guess.controls[name])
            for name, idle in zip(controls_of(problem).entries, np.clip(0, *self.bounds), strict=True)
        }
        given = Guessed(GivenControls(problem, Schedule(times, values)), known(horizon))
        exact &= has_exact_controls(problem)
        request, found = optimum(request._replace(packed=Packed.of(problem), exact_controls=known(exact)), given, True)
        return found, request.options.stiff

    def solve(
        self, name: str, active: tuple[str, ...], guess: Solution | None, constant: bool = False, **changes: float
    ) -> _Solved:
        problem = self.problem.replace(**{k: v for k, v in self.idle.items() if k not in active}, **changes)
        problem = revised(problem, periods=float(horizon_range(problem)[1])) if constant else problem
        # All but the constant strategy share their code, which is worth compiling well.
        with drafts(is_drafting() and constant):
            found, stiff = self.run(problem, guess, exact="trading off" not in changes)
        solution = Solution(problem, trim_padding(found, problem), stiff, self.tolerance)
        return _Solved(name, active, constant, found, stiff, solution)

    def solve_subsets(self, names: tuple[str, ...]) -> list[_Solved]:
        optima: list[_Solved] = []
        for active in (subset for size in range(len(names) + 1) for subset in itertools.combinations(names, size)):
            # Starting from the best of its subsets, a strategy cannot end worse than they are.
            subsets = [s.solution for s in optima if s.found.status.ok and set(s.controls) < set(active)]
            guess = min(subsets, key=lambda s: s.cost, default=None)
            with progress.stage("strategy {} of {}", len(optima) + 1, 2 ** len(names)):
                optima.append(self.solve(" + ".join(active) or "no control", active, guess))
        return optima

    def audit(self, best: _Solved) -> tuple[Array, Array]:
        course, idle = best.found.course, np.clip(0, *self.bounds)
        # Where a bound is infinite, probe as far as the schedule goes.
        extent = np.max(np.abs(np.nan_to_num(course.controls - idle)), axis=0)
        lower, upper = np.where(np.isfinite(self.bounds), self.bounds, [idle - extent, idle + extent])
        shares = np.random.default_rng(0).uniform(size=(_PROBES, *course.controls.shape))
        probes = np.concatenate([course.controls[None], lower + shares * (upper - lower)])
        return _audit(self.problem, course, best.found.grid.count, probes, best.stiff)

    def split_cost(self, optima: list[_Solved]) -> None:
        """Settle which terms of the costs are spending."""
        sound = [best for best in optima if best.found.status.ok] or optima
        changes = np.concatenate([rows for best in sound for rows in self.audit(best)[1]])
        spent = self.accounts.spent_terms(changes, self.tolerance)
        self.problem = self.problem.replace(**self._marked(spent))

    def strategy(self, best: _Solved) -> Strategy:
        burden, spending = self.audit(best)[0]
        return Strategy(
            best.name,
            best.controls,
            best.constant,
            best.found.status,
            float(self.sign * best.found.cost) + 0.0,
            burden,
            spending,
            best.solution.time,
            best.solution.states,
            best.solution.controls,
        )

    def outcomes(self, optima: list[_Solved], members: Members) -> np.ndarray:
        """Return the burden and the spending of each strategy's schedule, for each member. A failure has NaN."""
        found = np.full((len(members.values), len(optima), 2), np.nan)
        for k, best in enumerate(optima):
            with progress.stage("strategy {} of {} over the ensemble", k + 1, len(optima)):
                for i, row in enumerate(members.values if best.found.status.ok else ()):
                    problem = self.problem.replace(**dict(zip(members.names, row, strict=True)))
                    found[i, k] = _audit(problem, best.found.course, best.found.grid.count, None, best.stiff)[0]
        return found

    def margins(self, strategies: list[Strategy]) -> Margins:
        """A part of the cost is as exact as the cost. The user's own parts have their own units."""
        cost, burden, spending = np.abs([[s.cost, s.burden, s.spending] for s in strategies]).T
        if self.accounts.own_burden is None:
            burden = np.maximum(burden, cost)
        if self.accounts.own_spending is None:
            spending = np.maximum(spending, cost)
        else:
            spending = np.full_like(cost, np.max(spending, where=[s.status.ok for s in strategies], initial=0))
        return Margins(self.tolerance, self.tolerance * spending, self.tolerance * burden)


def _solved_contest(problem: Problem, names: tuple[str, ...], tolerance: float) -> tuple[_Contest, list[_Solved]]:
    """Solve for each subset of the controls, finely enough to tell what they change from what they cannot."""

    def sound_costs(optima: list[_Solved]) -> np.ndarray:
        return np.array([best.found.cost for best in optima if best.found.status.ok])

    contest = _Contest(problem, tolerance)
    optima = contest.solve_subsets(names)
    while (costs := sound_costs(optima)).size > 1 and costs.any():
        needed = max(tolerance * _OF_THE_CHANGE * np.ptp(costs) / np.abs(costs).max(), finest_tolerance())
        if needed > contest.tolerance / 2:
            break
        finer = _Contest(problem, float(needed))
        if sound_costs(again := finer.solve_subsets(names)).size < costs.size:
            break
        contest, optima = finer, again
    if costs.size > 1 and 0 < np.ptp(costs) < _LEAST_CHANGE * np.abs(costs).max():
        raise InputError(
            f"The controls change the cost by only {np.ptp(costs) / np.abs(costs).max():.1g} of itself, which is too "
            "little to rank strategies by. Take out of the cost what they cannot change."
        )
    return contest, optima


def compare(
    problem: Problem,
    *,
    burden: Callable[..., Any] | None = None,
    spending: Callable[..., Any] | None = None,
    trade_off: int = 9,
    vary: Any = None,
    samples: int = 256,
    seed: int = 0,
    tolerance: float = 1e-4,
) -> Comparison:
    """Optimise every subset of the controls, and rank them by cost-effectiveness.

    A control that is left out stays as near to zero as its bounds allow. At most 6 may be free.
    One over groups is used in all of them or in none.

    Args:
        problem: what to compare on.
        burden: a function `(t, x, u, p)` whose integral is the harm. The default is the problem's
            own, or else the cost less the default spending.
        spending: likewise, the price. The default is what the controls add to those terms of the
            running cost and the pulses' costs that they only raise. A term that they both raise and lower is refused.
        trade_off: how many weights to trace the trade-off curve with.
        vary: a fit, or other uncertain values as in `sweep`. Each strategy's schedule is then tried on them, for the
            chance that it is best.
        samples: how many members of those to try.
        seed: the random seed of those members.
        tolerance: as in `solve`, and finer where the controls change less than a twentieth of the cost. Strategies
            that agree within it are ties.
    """
    require_problem(problem, "compare")
    prepare(problem, tolerance)
    problem = revised(problem, burden=burden or problem.burden, spending=spending or problem.spending)
    room = controls_of(problem).named(np.not_equal(*known_bounds(problem)))
    names = tuple(name for name in room if room[name].any())
    if not 0 < len(names) <= MOST_CONTROLS:
        raise InputError(
            f"compare needs 1 to {MOST_CONTROLS} free controls, not {len(names)}. Hold the others constant."
        )
    require_count("trade_off", trade_off, 0, 1000)
    members = None if vary is None else choose_members(problem, vary, samples, "sobol", seed)
    for name in {"horizon", *problem.bounds, *by_array(problem.choose)} & set(
        by_array(members.names) if members else ()
    ):
        raise InputError(f"compare tries the same schedules on all members, so it cannot vary '{name}'.")
    contest, optima = _solved_contest(problem, names, tolerance)
    whole = len(optima) - 1
    if not has_free_horizon(problem):
        optima.append(contest.solve("best constant", names, None, constant=True))
    contest.split_cost(optima)
    strategies = list(map(contest.strategy, optima))
    none, full = strategies[0], strategies[whole]

    curve: list[list[float]] = []
    if full.status.ok and full.spending > none.spending:
        # Around the weight at which the whole strategy only just pays.
        even = abs(none.burden - full.burden) / (full.spending - none.spending) or 1.0
        for weight in even * np.geomspace(0.02, 8, trade_off):
            weights = {"trading off": 1, "spending weight": weight}
            with progress.stage("trade-off {} of {}", len(curve) + 1, trade_off):
                point = contest.strategy(contest.solve("", names, optima[whole].solution, False, **weights))
            curve.append([weight, *((point.spending, point.burden) if point.status.ok else (np.nan, np.nan))])
    margins = contest.margins(strategies)
    shown = look_of(problem), problem._groups, idle_in_words(problem)
    return Comparison(
        tuple(strategies),
        np.array(curve).reshape(-1, 3),
        margins,
        *shown,
        members and contest.outcomes(optima, members),
    )
