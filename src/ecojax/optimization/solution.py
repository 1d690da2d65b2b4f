"""The result of `solve`."""

import functools
import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ecojax.core.capabilities import EVENT_NODES, PONTRYAGIN, require
from ecojax.core.cells import has_cells
from ecojax.core.choices import chosen_entries, with_chosen
from ecojax.core.constraint import Constraint
from ecojax.core.curves import Curves, Schedule, by_entry, ramped_schedule
from ecojax.core.entries import in_brief
from ecojax.core.errors import InputError
from ecojax.core.groups import by_array
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, revised
from ecojax.core.readings import (
    bound_vectors,
    constraint_names,
    controls_of,
    has_free_horizon,
    idle_in_words,
    known_bounds,
    states_of,
)
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.events.pulses import Log
from ecojax.optimization.candidates.candidate import distinct_costs
from ecojax.optimization.candidates.replay import Ramps
from ecojax.optimization.flow import known, namespace
from ecojax.optimization.mesh.review import MOST_EXACT_CONTROLS, control_tolerance
from ecojax.optimization.optimum import Optimum
from ecojax.optimization.pontryagin import MOST_CONTROLS, Evidence, evidence
from ecojax.optimization.switching import switching_times
from ecojax.optimization.transcription.layout import kinds_of
from ecojax.runtime.kernels import compiled
from ecojax.simulation.integrator import Integrator, default_solver, needs_own_loop
from ecojax.simulation.simulate import simulate
from ecojax.simulation.trajectory import AbstractCourse, Trajectory, on_host, over_time
from ecojax.structure.controls import GivenControls
from ecojax.structure.schedule_table import slope_column
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import series_names, system_of
from ecojax.systems.ode import OdeSystem

_SWITCHES_SHOWN, _OPTIMA_SHOWN = 8, 6
_EDGE = 1e-6


def _finding(path: str) -> Any:
    return property(operator.attrgetter(f"_found.{path}"))


class Solution(AbstractCourse):
    """What `solve` returns. Check `status` before you use the rest.

    Under `jit` or `vmap`, arrays over time have a fixed length and repeat their final entry.

    Attributes:
        status: `"converged"`, or the failure with its cause and remedy.
        cost: the cost of the returned controls, by the adaptive solver: `running_cost` plus `terminal_cost`.
        running_cost: the part of `cost` that is integrated over time, with the costs of any pulses.
        terminal_cost: the part of `cost` that is counted at the final time.
        baseline_cost: the cost with each control as near to zero as its bounds allow.
        error: an estimate of the relative distance from `cost` to the optimum of the continuous problem.
        control_error: an estimate of the largest error in a control, relative to its largest value and away from
            its jumps. NaN with `intervals` or `periods`.
        violation: by how much the worst constraint is broken, relative to its size, between grid times too.
        horizon: the length of time, which `solve` chose if it was free.
        time: the grid, which is finer where the controls need it.
        states: by name, `states.prey` or `states["prey"]`; at any time, `states(t).prey`.
        controls: the best controls, as a `Schedule`. They are read like `states`.
        costates: the derivative of the remaining cost in each state. They are read like `states`, by the same names.
        baseline: the states without control.
        multipliers: for each constraint, the derivative of the optimal cost in its limit. If the limit leaves no room,
            as a budget of 0 does, it is the derivative as the limit is eased.
        switching_function: the derivative of the Hamiltonian in each control, averaged over each interval.
        residual: the scaled first-order optimality residual at which the optimiser stopped.
        iterations: the optimiser's steps on the best start, over all its grids.
        history: `history.cost` and `history.residual` at each of those iterations.
        start_costs: what each start converged to on the first grid, or NaN. One that comes within 0.5% of an earlier
            optimum's controls is given that optimum's cost.
        chosen: the constants that `solve` picked, by name.
        relaxed_cost: with `on_off`, the optimum if those controls may take any value within their bounds; else NaN.
        problem: the problem that was solved, with the chosen constants in place.
    """

    _found: Optimum
    _given: Problem
    _stiff: bool = eqx.field(static=True)
    _tolerance: float = eqx.field(static=True)

    def __init__(self, problem: Problem, found: Optimum, stiff: bool, tolerance: float) -> None:
        chosen = found.course.chosen
        self.problem = with_chosen(problem, namespace(chosen).nan_to_num(chosen))
        self._found, self._given, self._stiff, self._tolerance = found, problem, stiff, tolerance

    # Curves are built when asked for: building them all would take as long as a quick solve.
    status = _finding("status")
    cost = _finding("cost")
    running_cost = _finding("course.running_cost")
    terminal_cost = _finding("course.terminal_cost")
    baseline_cost = _finding("baseline_cost")
    time = _finding("course.time")
    error = _finding("error")
    control_error = _finding("control_error")
    violation = _finding("violation")
    residual = _finding("residual")
    iterations = _finding("iterations")
    start_costs = _finding("start_costs")
    relaxed_cost = _finding("relaxed_cost")

    @property
    def chosen(self) -> Named:
        return by_entry(chosen_entries(self.problem), self._found.course.chosen)

    @property
    def horizon(self) -> Any:
        return self.time[..., -1] - self.time[..., 0]

    @property
    def controls(self) -> Schedule:
        course = self._found.course
        return ramped_schedule(controls_of(self.problem).entries, self.time, course.controls, course.slopes)

    @property
    def slopes(self) -> Named:
        """For each control, its rate of change from each of `time` to the next."""
        return by_entry(controls_of(self.problem).entries, self._found.course.slopes)

    @property
    def switching_function(self) -> Schedule:
        values = self._found.switching
        return ramped_schedule(controls_of(self.problem).entries, self.time, values, np.zeros(values.shape))

    def _curves(self, problem: Problem, values: Any, controls: Any) -> Curves:
        if has_cells(self.problem):
            series = over_time(untitled(self.problem), self.time, values, "series")
            return Curves(series_names(self.problem), self.time, on_host(series))
        given, bare = GivenControls(problem, controls), self._fixed(untitled(problem))
        # The controls' own jumps are at the grid's times, from which each value is computed.
        own_loop = needs_own_loop(bare, switches_of(bare), solver := default_solver(self._stiff))
        integrator = Integrator(bare, given, solver=solver, own_loop=own_loop)
        return Curves(states_of(self.problem).entries, self.time, values, integrator)

    @property
    def states(self) -> Curves:
        return self._curves(self.problem, self._found.course.values, self.controls)

    @property
    def baseline(self) -> Curves:
        if self._found.grid.plan is not None and self.problem.pulses and not (is_traced(self) or np.ndim(self.cost)):
            # Its pulses need not be where the optimum's are.
            return self._simulated(self._given, None).states
        return self._curves(self._given, self._found.baseline, None)

    def _fixed(self, problem: Problem) -> Problem:
        """With the horizon that was chosen, which decides the last of its pulses."""
        return revised(problem, horizon=self.horizon) if problem.pulses and has_free_horizon(problem) else problem

    def _simulated(self, problem: Problem, controls: Schedule | None) -> Trajectory:
        with warnings.catch_warnings(action="ignore"):
            return simulate(self._fixed(problem), controls, stiff=self._stiff or None)

    def _pulse_log(self) -> Log | None:
        return self._simulated(self.problem, self.controls)._log if self.problem.pulses else None

    @property
    def costates(self) -> Curves:
        names, costates = states_of(self.problem).entries, self._found.course.costates
        return Curves(names, self.time, costates[..., costates.shape[-1] - len(names) :])

    @property
    def density_costate(self) -> Any:
        """For an age-structured model, what one more individual adds to the cost, laid out like `density`."""
        return self._over_ages(self._found.course.costates, per_head=True)

    def _maxima(self) -> Any:
        return self._found.maxima

    def _raw_states(self) -> Any:
        return self._found.course.values

    @property
    def multipliers(self) -> Named:
        return by_entry(constraint_names(self.problem), self._found.course.multipliers)

    @property
    def history(self) -> Named:
        return Named(dict(cost=self._found.history[..., 0], residual=self._found.history[..., 1]))

    @property
    def hamiltonian(self) -> Any:
        """Running cost + costates . rates at each grid time, with the totals' terms if there are any."""
        require(self.problem, "The Hamiltonian")
        return on_host(_hamiltonian(self))

    @property
    def switching_times(self) -> Named:
        """For each control, the times at which it reaches or leaves a bound."""
        time, ramps, switching = np.asarray(self.time), self._ramps(), np.asarray(self._found.switching)
        opening, closing = np.asarray(ramps.opening), np.asarray(ramps.closing)
        lower, upper = known_bounds(self.problem)
        kinds, lasts = kinds_of(untitled(self.problem)), np.diff(time) > 0
        stepped = ~(kinds.amounts | kinds.on_off) & (
            self.problem.periods is None and bool(np.isnan(self.control_error))
        )

        def of_control(i: int) -> np.ndarray:
            ends = opening[lasts, i], closing[lasts, i], switching[:-1][lasts, i]
            return switching_times(np.append(time[:-1][lasts], time[-1]), *ends, lower[i], upper[i], stepped[i])

        return Named((name, of_control(i)) for i, name in enumerate(controls_of(self.problem).entries))

    def _ramps(self) -> Ramps:
        course = self._found.course
        opening = course.controls[:-1]
        return Ramps(opening, opening + course.slopes[:-1] * np.diff(course.time)[:, None], self.horizon)

    def pontryagin(self, controls: Any = None) -> Evidence:
        """How well the optimum meets Pontryagin's conditions; or how well other `controls` do, on its grid."""
        instead = f"The search's own measure of optimality, the residual, is {self.residual:.0e}."
        require(self.problem, PONTRYAGIN, {EVENT_NODES: self._found.grid.plan is not None}, instead)
        if not self.problem.bounds and self.problem.choose:
            raise InputError("The check of Pontryagin's conditions needs a control, and there are only constants.")
        if (count := controls_of(self.problem).size) > MOST_CONTROLS:
            raise InputError(
                f"The check of Pontryagin's conditions takes at most {MOST_CONTROLS} controls, not {count}."
            )
        problem, ramps = untitled(self.problem), self._ramps()
        problem = revised(problem, choose=None) if problem.choose else problem
        if controls is not None:
            given = jax.vmap(functools.partial(GivenControls(problem, controls).vector, problem))
            # Read inside each interval, since a control may jump at its ends.
            early, late = (given(self.time[:-1] + share * np.diff(self.time)) for share in (0.25, 0.75))
            lower, upper = bound_vectors(problem)
            opening, closing = (jnp.clip(1.5 * a - 0.5 * b, lower, upper) for a, b in ((early, late), (late, early)))
            ramps = Ramps(opening, closing, self.horizon)
        return evidence(problem, self._stiff, self._found, ramps, controls is None)

    @property
    def optima(self) -> Any:
        """The distinct costs that the starts converged to, the best first. They differ by 0.1% or more.

        All but the answer's own are those of the first grid.
        """
        found, sign = self._found, -1 if self.problem.sense == "maximize" else 1
        costs = distinct_costs(sign * known(self.start_costs), known(found.cost_size), known(self._tolerance))
        costs = sign * costs[np.isfinite(costs)]
        return np.append(self.cost, costs[1:]) if self.status.ok else costs

    @property
    def starts_agree(self) -> bool:
        """Whether every start that converged reached the same cost. If not, there are local optima."""
        return len(self.optima) <= 1

    def _tables(self) -> list[tuple[str, Named]]:
        slopes = self.slopes
        sloping = [entries for name, entries in by_array(slopes).items() if np.any(slopes[name])]
        return [
            *super()._tables(),
            ("costate_", by_entry(tuple(self.costates), self.costates._values)),
            (slope_column(""), Named((entry, slopes[entry]) for entries in sloping for entry in entries)),
        ]

    def _constants_in_words(self) -> dict[str, str]:
        """Those chosen, and a free horizon. One that rounding could take across a jump in the cost keeps its digits."""
        free, plan = has_free_horizon(self.problem), self._found.grid.plan
        values = vars(self.chosen) | ({"horizon": self.horizon} if free else {})
        gaps = np.full(len(values), np.inf) if plan is None else plan.gaps.min(axis=0)
        edges = {
            name: f"{value:.12g} (not to be rounded: a pulse or jump all but meets another, or the start or end)"
            for (name, value), gap in zip(values.items(), gaps, strict=True)
            if gap < _EDGE * abs(value)
        }
        wholes = {name: self.chosen[name] for name in self.problem.choose} | ({"horizon": self.horizon} if free else {})
        return {name: in_brief(np.asarray(value)) for name, value in wholes.items()} | edges

    def _summary(self) -> list[tuple[str, str]]:
        problem = self.problem
        rows = [("cost" if problem.sense == "minimize" else "cost (maximised)", f"{self.cost:.8g}")]
        if problem.terminal_cost and (problem.running_cost or any(pulse.cost for pulse in problem.pulses)):
            rows.append(("running + terminal", f"{self.running_cost:.8g} + {self.terminal_cost:.8g}"))
        baseline = f"{self.baseline_cost:.8g}" if np.isfinite(self.baseline_cost) else "fails"
        idle = idle_in_words(problem)
        baseline += f" (with {idle}, as the bounds require)" * bool(idle)
        baseline += " (at the given constants)" * bool(problem.choose)
        baseline += ", which breaks the constraints" * bool(self._found.baseline_violation > self._tolerance)
        rows.append(("without control" if problem.bounds or not problem.choose else "before", baseline))
        if np.isfinite(self.relaxed_cost):
            rows.append(("relaxed", f"{self.relaxed_cost:.8g} (if {', '.join(problem.on_off)} could be partly on)"))
        rows += [(f"best {name}", words) for name, words in self._constants_in_words().items()]
        if problem.on_off and self.status.ok:
            switches = self.switching_times
            for name in (entry for whole in problem.on_off for entry in problem._groups.entries(whole)):
                listed = ", ".join(f"{time:.6g}" for time in switches[name][:_SWITCHES_SHOWN])
                rest = f", ... ({switches[name].size} in all)" * (switches[name].size > _SWITCHES_SHOWN)
                first = f"{self.controls[name][0]:.6g}"
                rows.append(
                    (name, f"is {first}, and switches at {listed}{rest}" if listed else f"is {first} throughout")
                )
        if np.isfinite(self.error):
            over = "; above the tolerance" if self.error > self._tolerance else ""
            rows.append(("error estimate", f"{self.error:.1e} (relative{over})"))
        if self.status.ok and self.control_error > control_tolerance(known(self._tolerance)):
            many = controls_of(problem).size > MOST_EXACT_CONTROLS
            doubt = (
                "since so many are solved for the cost alone; those that barely affect it are the least sure"
                if many
                else "where they chatter or barely affect the cost"
            )
            rows.append(("controls", f"uncertain in places by {min(self.control_error, 1):.0e} of their size, {doubt}"))
        if problem.pulses and self.status.ok:
            rows += self.pulses._overdrawn()
        if problem.constraints:
            rows.append(("violation", f"{self.violation:.1e} (relative)"))
        if self.status.ok:
            for constraint in problem.constraints:
                rows.append((f"multiplier of {constraint.name}", self._worth_in_words(constraint)))
        rows.append(("work", f"{len(self.time) - 1} intervals, {self.iterations} iterations"))
        if self.status.ok and (failed := int(np.isnan(self.start_costs).sum())):
            rows.append(
                ("starts", f"{failed} of {len(self.start_costs)} did not converge, and may hide a better optimum")
            )
        if not self.starts_agree:
            costs = ", ".join(f"{cost:.6g}" for cost in self.optima[:_OPTIMA_SHOWN]) + ", ..." * (
                len(self.optima) > _OPTIMA_SHOWN
            )
            rows.append(
                ("local optima", f"the starts disagree ({costs}); this is the best. More may find a better one.")
            )
        return rows

    def _worth_in_words(self, constraint: Constraint) -> str:
        worth = self.multipliers[constraint.name]
        return in_brief(worth) if constraint.over else f"{worth + 0:.6g}"

    def _baseline(self) -> Curves:
        return self.baseline


@compiled
def _hamiltonian(solution: Solution) -> Any:
    system = OdeSystem(solution.problem)
    problem, worth = solution.problem, solution._found.course.multipliers
    is_total = np.isin(constraint_names(problem), constraint_names(problem, "total"))
    prices = jnp.append(1.0, -worth[np.flatnonzero(is_total)])

    def at(t: Any, x: Any, u: Any, costates: Any) -> Any:
        rates = system.rates(t, x, u)
        return costates @ rates[: costates.size] + prices @ rates[costates.size : costates.size + prices.size]

    time, values = solution.time, solution.states._values
    if has_delays(problem):
        run = system_of(untitled(problem), solution._stiff, GivenControls(problem, solution.controls))
        values = run.follow(time, time.size - 1, None, 1e-8).values
    return jax.vmap(at)(time, values, solution.controls._values, solution.costates._values)
