"""The result of `solve`."""

import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ecojax.core.curves import Curves, Schedule, ramped_schedule
from ecojax.core.named import Named, label, stack
from ecojax.core.problem import Problem, bound_vectors, has_free_horizon, untitled
from ecojax.core.values import is_traced
from ecojax.optimization.findings import Findings
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.integrate import Integrator, default_solver
from ecojax.simulation.ode import OdeDynamics
from ecojax.simulation.trajectory import AbstractCourse, on_host


class Solution(AbstractCourse):
    """What `solve` returns. Check `status` before you use the rest.

    Under `jit` or `vmap`, arrays over time have a fixed length and repeat their final entry.

    Attributes:
        status: `"converged"`, or the failure with its cause and remedy.
        cost: of the returned controls, by the adaptive solver: `running_cost` plus `terminal_cost`.
        baseline_cost: with each control as near to zero as its bounds allow.
        error: an estimate of the relative distance from `cost` to the optimum of the continuous problem.
        violation: the worst of the constraints, relative to its size, between grid times too.
        horizon: the length of time, which `solve` chose if it was free.
        time: the grid.
        states: by name, `states.prey` or `states["prey"]`; at any time, `states(t).prey`.
        controls: likewise, as a `Schedule`.
        costates: likewise, under the states' names: the derivative of the remaining cost in each state.
        baseline: the states without control.
        multipliers: for each constraint, the derivative of the optimal cost in its limit.
        switching_function: the derivative of the Hamiltonian in each control, averaged over each interval.
        residual: the scaled first-order optimality residual at which the optimiser stopped.
        iterations: spent on the best start, over all its grids.
        history: `history.cost` and `history.residual` at each of those iterations.
        start_costs: what each start converged to on the first grid, or NaN.
        problem: the problem that was solved.
    """

    controls: Schedule
    costates: Curves
    baseline: Curves
    baseline_cost: Any
    error: Any
    violation: Any
    horizon: Any
    multipliers: Named
    switching_function: Schedule
    residual: Any
    iterations: Any
    history: Named
    start_costs: Any
    _tolerance: float = eqx.field(static=True)

    @property
    def hamiltonian(self) -> Any:
        """Running cost + costates . rates at each grid time, with the totals' terms if there are any."""
        return on_host(_hamiltonian(self))

    @property
    def switching_times(self) -> Named:
        """For each control, the times at which it reaches or leaves a bound."""
        bounds = zip(*map(np.asarray, bound_vectors(self.problem)), strict=True)
        return Named(
            (name, _junctions(np.asarray(self.time), np.asarray(values[:-1]), low, high, self.problem.periods))
            for (name, values), (low, high) in zip(self.controls.items(), bounds, strict=True)
        )

    @property
    def starts_agree(self) -> bool:
        """Whether every start that converged reached the same cost. If not, there are local optima."""
        costs = np.asarray(self.start_costs)[np.isfinite(self.start_costs)]
        return not costs.size or bool(np.ptp(costs) <= max(1e-3, self._tolerance) * np.abs(costs).max() + 1e-12)

    def _columns(self) -> dict[str, Any]:
        return super()._columns() | {f"costate_{name}": values for name, values in self.costates.items()}

    def _summary(self) -> list[tuple[str, str]]:
        problem = self.problem
        rows = [("cost" if problem.sense == "minimize" else "cost (maximised)", f"{self.cost:.8g}")]
        if problem.running_cost and problem.terminal_cost:
            rows.append(("running + terminal", f"{self.running_cost:.8g} + {self.terminal_cost:.8g}"))
        rows.append(("without control", f"{self.baseline_cost:.8g}" if np.isfinite(self.baseline_cost) else "fails"))
        if np.isfinite(self.error):
            over = "; above the tolerance" if self.error > self._tolerance else ""
            rows.append(("error estimate", f"{self.error:.1e} (relative{over})"))
        if has_free_horizon(problem):
            rows.append(("best horizon", f"{self.horizon:.7g}"))
        if problem.constraints:
            rows.append(("violation", f"{self.violation:.1e} (relative)"))
        if self.status.ok:
            rows += [(f"multiplier of {name}", f"{value:.6g}") for name, value in vars(self.multipliers).items()]
        rows.append(("work", f"{len(self.time) - 1} intervals, {self.iterations} iterations"))
        if not self.starts_agree:
            costs = ", ".join(f"{cost:.5g}" for cost in np.sort(self.start_costs) if np.isfinite(cost))
            rows.append(("local optima", f"the starts disagree ({costs}); this is the best. More may find a better one."))
        return rows

    def plot(self) -> Any:
        """Draw the states with and without control beside the controls. Returns the matplotlib figure."""
        from ecojax.plots.courses import draw_course

        title = self.problem.title + ("" if self.status.ok else f" [{self.status}]")
        return draw_course(self.time, dict(self.states), dict(self.controls), dict(self.baseline), title=title)


@jax.jit
def _hamiltonian(solution: Solution) -> Any:
    dynamics = OdeDynamics(solution.problem)
    prices = stack([1.0, *(-solution.multipliers[total.name] for total in dynamics.totals)])

    def at(t: Any, x: Any, u: Any, costates: Any) -> Any:
        rates = dynamics.rates(t, x, u)
        return costates @ rates[: x.size] + prices @ rates[x.size :]

    return jax.vmap(at)(solution.time, solution.states._values, solution.controls._values, solution.costates._values)


def _junctions(time: np.ndarray, values: np.ndarray, low: float, high: float, periods: Any) -> np.ndarray:
    """Where arcs meet. A short passage from one bound to the other is one switch, placed by its area."""
    near = 1e-3 * (high - low if np.isfinite(high - low) else np.abs(values).max())
    sides = np.where(values <= low + near, -1, np.where(values >= high - near, 1, 0))
    edges = [0, *(np.flatnonzero(np.diff(sides)) + 1), values.size]
    times = {edge: time[edge] for edge in edges[1:-1]}
    for begin, end in itertools.pairwise(edges[1:-1]):
        if periods is None and end - begin <= 3 and sides[begin] == 0 and sides[begin - 1] != sides[end]:
            stayed = (values[begin:end] - values[end]) / (values[begin - 1] - values[end])
            times[begin] += stayed @ np.diff(time[begin : end + 1])
            del times[end]
    return np.array(list(times.values()))


def solution_of(problem: Problem, findings: Findings, stiff: bool, tolerance: float) -> Solution:
    found = on_host(findings)
    used = slice(None) if is_traced(found.count) else slice(found.count + 1)
    history = found.history if is_traced(found.iterations) else found.history[: found.iterations]
    course, time = found.course, found.course.time[used]
    states, names = tuple(problem.model.states), tuple(problem.model.controls)
    controls = ramped_schedule(names, time, course.controls[used], course.slopes[used])

    def curves(values: Any, given: Any) -> Curves:
        integrator = Integrator(untitled(problem), GivenControls(problem, given), solver=default_solver(stiff))
        return Curves(states, time, values[used], integrator)

    return Solution(
        problem=problem,
        status=found.status,
        time=time,
        states=curves(course.values, controls),
        controls=controls,
        cost=found.cost,
        running_cost=course.running_cost,
        terminal_cost=course.terminal_cost,
        costates=Curves(states, time, course.costates[used]),
        baseline=curves(found.baseline, None),
        baseline_cost=found.baseline_cost,
        error=found.error,
        violation=found.violation,
        horizon=time[-1] - time[0],
        multipliers=label([constraint.name for constraint in problem.constraints], course.multipliers),
        switching_function=ramped_schedule(names, time, found.switching[used], np.zeros(controls._values.shape)),
        residual=found.residual,
        iterations=found.iterations,
        history=Named(dict(cost=history[:, 0], residual=history[:, 1])),
        start_costs=found.start_costs,
        _tolerance=tolerance,
    )
