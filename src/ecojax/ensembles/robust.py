"""One schedule for a whole ensemble, by the same optimiser as for one problem."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Scalar

from ecojax.core.advice import advice
from ecojax.core.cells import CellModel, has_cells
from ecojax.core.curves import Schedule
from ecojax.core.errors import InputError, require_between
from ecojax.core.groups import by_array
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import controls_of, horizon_range, known_bounds
from ecojax.core.stamping import untitled
from ecojax.core.status import Status
from ecojax.core.tabular import Tabular
from ecojax.ensembles.design import choose_members
from ecojax.ensembles.sweep import sweep
from ecojax.optimization.candidates.setup import Optimizer
from ecojax.optimization.request import has_exact_controls
from ecojax.optimization.solve import solve_to_the_end
from ecojax.simulation.figures import Log, Size, chosen_names, look_of, panel_of, with_choices
from ecojax.simulation.noisy.sampling import risk_of
from ecojax.simulation.trajectory import summary
from ecojax.structure.schedule_table import slope_column
from ecojax.systems.choose import with_states
from ecojax.systems.ensemble import Ensemble

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FRESH_MEMBERS = 1024
_SMOOTHING = 0.02
_AGE_GRIDS = 4


def _nothing(t: Scalar, x: Named, p: Named) -> float:
    return 0.0


@dataclasses.dataclass(frozen=True, repr=False)
class RobustSolution(Tabular):
    """What `solve_robust` returns. Each risk is the mean or the CVaR of the cost.

    Attributes:
        status: how the optimisation ended.
        time: the grid of `controls`.
        controls: the robust schedule.
        nominal_controls: the optimum of the problem as it was given, on a grid of its own. Call it with a time.
        risk: the risk of the robust schedule, on the members that it was optimised for.
        fresh_risk: its risk on 1024 fresh members; NaN if the members came from a table or a grid.
        nominal_risk: the risk of the nominal schedule, on the same fresh members, and NaN likewise.
    """

    status: Status
    time: Float[np.ndarray, " times"]
    controls: Schedule
    nominal_controls: Schedule
    risk: float
    fresh_risk: float
    nominal_risk: float
    _problem: Problem
    _costs: dict[str, np.ndarray]
    _level: float
    _members: int

    def to_pandas(self) -> "pd.DataFrame":
        """Return the robust schedule as a table that `simulate` can read."""
        import pandas as pd

        slopes = {slope_column(name): slope for name, slope in zip(self.controls, self.controls._slopes.T, strict=True)}
        columns = dict(self.controls.items()) | (slopes if self.controls._slopes.any() else {})
        return pd.DataFrame(columns, index=pd.Index(self.time, name="time"))

    def plot(self, *names: str, log: Log = None, size: Size = None) -> "Figure":
        """Draw both schedules, and how the cost is distributed under each. The options are as in `Solution.plot`."""
        from ecojax.plots.courses import draw_robust

        problem, controls = self._problem, tuple(self._problem.bounds)
        look = with_choices(look_of(problem), size, log, (*controls, "cost"), problem._groups)
        look = dataclasses.replace(look, title=look.title + f" [{self.status}]" * (not self.status.ok))
        shown = chosen_names(problem._groups, names, (), controls)
        return draw_robust(
            [panel_of(problem, k, self.controls, self.nominal_controls) for k in shown], self._costs, look
        )

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("status", str(self.status))] + [("cause", self.status.message)] * (not self.status.ok)
        worst = f"the worst {100 * (1 - self._level):.3g}% of " * bool(self._level)
        rows.append(("risk", f"{self.risk:.7g}, the mean cost of {worst}{self._members} members"))
        robust, nominal = (risk_of(costs, self._level, self._problem.sense) for costs in self._costs.values())
        if not np.isfinite(robust + nominal):
            failures = (f"{np.isnan(costs).sum()} with the {name} schedule" for name, costs in self._costs.items())
            return [*rows, ("gain", f"unknown, since some members failed: {' and '.join(failures)}")]
        gain = nominal - robust if self._problem.sense == "minimize" else robust - nominal
        if np.isnan(self.fresh_risk):
            return [*rows, ("nominal schedule", f"{nominal:.7g} on the same members"), ("gain", f"{gain:.3g}")]
        rows.append(("on fresh members", f"{robust:.7g}, against {nominal:.7g} with the nominal schedule"))
        advice = ". The schedule may suit its own members only: give more samples" * bool(gain < 0)
        return [*rows, ("gain", f"{gain:.3g}{advice}")]

    def __repr__(self) -> str:
        return summary("Robust control", self._rows())


def solve_robust(
    problem: Problem,
    vary: Any,
    *,
    samples: int = 64,
    cvar: float | None = None,
    seed: int = 0,
    tolerance: float = 1e-4,
) -> RobustSolution:
    """Find one schedule that is best on average, or in the worst cases, over an ensemble.

    Args:
        problem: one with a fixed horizon and no constraints but its bounds.
        vary: the uncertain parameters, weights and initial values, as in `sweep`.
        samples: how many members to optimise over.
        cvar: a level such as 0.9, to optimise the mean of the worst 10% in place of the mean of all.
        seed: the random seed of the members.
        tolerance: as in `solve`.
    """
    require_problem(problem, "solve_robust")
    level = 0.0 if cvar is None else require_between("cvar", cvar, 0, 0.999)
    members = choose_members(problem, vary, samples, "sobol", seed)
    fixed = {"horizon", *problem.bounds, *(problem.model._extents if isinstance(problem.model, CellModel) else ())}
    if varied := sorted(fixed & set(by_array(members.names))):
        raise InputError(
            f"Robust control needs the same horizon, bounds and maximum age for all members. Fix '{varied[0]}'."
        )
    nominal = solve_to_the_end(problem, tolerance=tolerance)
    if nominal.status == "threshold" or nominal._found.modes is not None:
        raise InputError(advice("threshold", np.nan, ""))
    lower, upper = map(controls_of(problem).named, known_bounds(problem))
    bounds = {name: (lower[name], upper[name]) for name in problem.bounds}
    base: Any = untitled(problem).replace(**bounds)
    base = with_states(base, nominal._raw_states().shape[-1])

    def costs(controls: Schedule, count: int = samples, seed: int = seed) -> np.ndarray:
        return sweep(problem, vary, samples=count, seed=seed, controls=controls, outputs=["cost"]).cost.values

    spread = np.nanstd(costs(nominal.controls)) if level else 1.0
    optimizer: Optimizer = "spg" if has_exact_controls(problem) and not has_delays(problem) else "lbfgs"
    ensemble = Problem(
        Ensemble(
            base=base,
            rows=members.values,
            smoothing=_SMOOTHING * spread or 1e-9,
            names=members.names,
            controls=tuple(problem.bounds),
            level=level,
        ),
        initial={"a member": 0},
        horizon=horizon_range(problem)[1],
        bounds=bounds,
        groups=problem.groups,
        dims={name: indices for name, indices in problem.dims.items() if name in problem.bounds},
        terminal_cost=_nothing,
        sense=problem.sense,  # type: ignore[arg-type]
        start=problem.start,
        periods=problem.periods,
    )
    for _ in range(_AGE_GRIDS if has_cells(problem) else 1):
        best = solve_to_the_end(
            ensemble, tolerance=tolerance, guess=nominal.controls, optimizer=optimizer, stiff=nominal._stiff
        )
        if best.status != "inaccurate" or not has_cells(problem):
            break
        # Some members may need more age cells than the nominal problem did.
        base = base.replace(cells=2 * base.model.cells)
        ensemble = ensemble.replace(base=base)
    risk = functools.partial(risk_of, level=level, sense=problem.sense)
    has_fresh = members.design != "grid" and not hasattr(vary, "columns")
    trial = (_FRESH_MEMBERS, seed + 1) if has_fresh else (samples, seed)
    tried = {"robust": costs(best.controls, *trial), "nominal": costs(nominal.controls, *trial)}
    fresh, usual = (risk(values) if has_fresh else np.nan for values in tried.values())
    own = risk(costs(best.controls) if has_fresh else tried["robust"])
    schedules = best.time, best.controls, nominal.controls
    return RobustSolution(best.status, *schedules, own, fresh, usual, problem, tried, level, len(members.values))
