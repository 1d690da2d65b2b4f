"""One schedule for a whole ensemble, by the same optimiser as for one problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.curves import Schedule, outlines
from ecojax.core.errors import InputError, require_between
from ecojax.core.groups import by_array
from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import (
    Problem,
    controls_of,
    has_free_horizon,
    horizon_range,
    known_bounds,
    require_problem,
    untitled,
)
from ecojax.core.status import Code, Status
from ecojax.ensembles.design import choose_members
from ecojax.ensembles.sweep import sweep
from ecojax.optimization.setup import Optimizer
from ecojax.optimization.solve import has_exact_controls, solve
from ecojax.simulation.choose import dynamics_of, is_age_structured
from ecojax.simulation.controls import Control
from ecojax.simulation.dynamics import AbstractDynamics, Path, Watch
from ecojax.simulation.trajectory import summary

_FRESH_MEMBERS = 1024
_SMOOTHING = 0.02
_AGE_GRIDS = 4


class _EnsembleDynamics(AbstractDynamics):
    """`y` holds every member's own `y`. The whole cost is terminal: the risk of the members' costs."""

    model: Any

    def __init__(self, problem: Problem, stiff: bool) -> None:
        self.problem, self.stiff = problem, stiff
        self.model = problem.model
        self.central = dynamics_of(self.model.base, stiff)
        self.breakpoints = self.central.breakpoints
        self.shape = len(self.model.rows), self.central.size + 1
        self.size, self.steps_are_free = self.shape[0] * self.shape[1], self.central.steps_are_free
        self.depth = min(self.central.depth, max(64, 2**18 // self.size))

    def _member(self, row: Array) -> AbstractDynamics:
        return dynamics_of(self.model.base.replace(**dict(zip(self.model.names, row, strict=True))), self.stiff)

    def _each(self, function: Callable[[AbstractDynamics, Array], Array], y: Array) -> Array:
        return jax.vmap(lambda row, own: function(self._member(row), own))(
            self.model.rows, y[: self.size].reshape(self.shape)
        )

    def initial(self) -> Array:
        return jnp.append(self._each(lambda member, _: member.initial(), jnp.zeros(self.size)), 0.0)

    def view(self, t: Any, y: Array) -> Named:
        return Named()

    def model_rates(self, t: Any, x: Named, u: Named) -> list[Any]:
        return [0.0]

    def step_count(self, t0: Any, t1: Any, longest: Any) -> Array:
        count = self.central.step_count(t0, t1, longest)
        return jnp.minimum(count, self.depth) if self.steps_are_free else count

    def step(self, j: Any, count: Any, t0: Any, t1: Any, y: Array, control: Control) -> Array:
        return jnp.append(self._each(lambda member, own: member.step(j, count, t0, t1, own, control), y), 0.0)

    def count_steps(self, t0: Array, t1: Array, longest: Array | None) -> Array:
        """Members have their own breakpoints, and all wait for the one with most steps."""
        if self.breakpoints is None:
            return self.step_count(t0, t1, longest)
        return self._each(lambda member, _: member.count_steps(t0, t1, longest), jnp.zeros(self.size)).max()

    def take_step(
        self, j: Array, count: Array, t0: Array, t1: Array, longest: Array | None, y: Array, control: Control
    ) -> Array:
        def advance(member: AbstractDynamics, own: Array) -> Array:
            steps = member.count_steps(t0, t1, longest)
            return jnp.where(
                j < steps, member.take_step(jnp.minimum(j, steps - 1), steps, t0, t1, longest, own, control), own
            )

        if self.breakpoints is None:
            return self.step(j, count, t0, t1, y, control)
        return jnp.append(self._each(advance, y), 0.0)

    def drift(self, t: Array, y: Array, u: Array) -> Array:
        return jnp.append(self._each(lambda member, own: member.drift(t, own, u), y), 0.0)

    def _risk(self, costs: Array) -> Array:
        if self.model.level == 0:
            return costs.mean()
        # Rockafellar and Uryasev's form of the CVaR, with its kink rounded. It is least at this threshold.
        sign, width, tail = (
            -1 if self.problem.sense == "maximize" else 1,
            self.model.smoothing,
            1 - self.model.level,
        )
        losses = jax.lax.stop_gradient(sign * costs)

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            above = jax.nn.sigmoid((losses - middle) / width).mean() > tail
            return jnp.where(above, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

        threshold = jax.lax.fori_loop(
            0, 60, halve, jnp.stack([losses.min() - 20 * width, losses.max() + 20 * width])
        ).mean()
        return sign * (threshold + width * jax.nn.softplus((sign * costs - threshold) / width).mean() / tail)

    def terminal_cost(self, t: Any, y: Array) -> Array:
        return self._risk(self._each(lambda member, own: member.cost(t, own), y))

    def follow(
        self,
        times: Array,
        count: Any,
        control: Callable[[Any], Control],
        rtol: Any,
        watch: Watch | None = None,
        maxima: bool = False,
    ) -> Path:
        paths = jax.lax.map(lambda row: self._member(row).follow(times, count, control, rtol), self.model.rows)
        values = jnp.pad(jnp.moveaxis(paths.values, 0, 1).reshape(times.size, -1), ((0, 0), (0, 1)))
        costs, worst = (
            self._each(lambda member, own: member.cost(times[-1], own), values[-1]),
            jnp.argmax(paths.code),
        )
        correction = self._risk(costs + paths.correction) - self._risk(costs)
        code = jnp.maximum(paths.code[worst], int(Code.COMPLETED))
        return Path(
            values,
            jnp.zeros(0),
            code,
            paths.time[worst],
            jnp.array(0),
            0.0,
            correction,
            jnp.zeros(1),
            jnp.any(paths.jumped),
        )


class _Ensemble(Model):
    states = ("a member",)
    base: Problem
    rows: Any
    smoothing: float
    names: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    level: float = eqx.field(static=True)

    def rates(self, t: Array, x: Named, u: Named) -> dict[str, float]:
        """The members' own stamp, in `base`, stands for what is computed."""
        return {"a member": 0.0}

    def _dynamics(self, problem: Problem, stiff: bool) -> AbstractDynamics:
        return _EnsembleDynamics(problem, stiff)


def _nothing(t: Any, x: Any, p: Any) -> float:
    return 0.0


def risk_of(costs: np.ndarray, level: float, sense: str) -> float:
    """The mean of the worst `1 - level` of the costs."""
    ordered = np.sort(costs)[:: -1 if sense == "minimize" else 1]
    weights = np.clip((1 - level) * costs.size - np.arange(costs.size), 0, 1)
    return float(np.nan if np.isnan(costs).any() else weights @ ordered / weights.sum())


@dataclasses.dataclass(frozen=True, repr=False)
class RobustSolution:
    """What `solve_robust` returns. Each risk is the mean or the CVaR of the cost.

    Attributes:
        status: of the optimisation.
        time: the grid.
        controls: the robust schedule.
        nominal_controls: the optimum of the problem as it was given.
        risk: of the robust schedule, on the members that it was optimised for.
        fresh_risk: of the robust schedule, on 1024 fresh members; NaN if the members came from a table.
        nominal_risk: of the nominal schedule, on the same fresh members.
    """

    status: Status
    time: np.ndarray
    controls: Schedule
    nominal_controls: Schedule
    risk: float
    fresh_risk: float
    nominal_risk: float

    def plot(self) -> Any:
        """Draw both schedules. Returns the matplotlib figure."""
        from ecojax.plots.courses import draw_alternatives

        runs = {}
        for run, schedule in {"robust": self.controls, "nominal": self.nominal_controls}.items():
            times, values = zip(*outlines(schedule).values(), strict=True)
            runs[run] = times[0], {f"control {name}": curve for name, curve in zip(schedule, values, strict=True)}
        return draw_alternatives(runs)

    def __repr__(self) -> str:
        rows = [("status", str(self.status))] + [("cause", self.status.message)] * (not self.status.ok)
        fresh = f"{self.fresh_risk:.7g}, against {self.nominal_risk:.7g} with the nominal schedule"
        return summary("Robust control", [*rows, ("risk", f"{self.risk:.7g}"), ("on fresh members", fresh)])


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
        seed: of the members.
        tolerance: as in `solve`.
    """
    require_problem(problem)
    level = 0.0 if cvar is None else require_between("cvar", cvar, 0, 0.999)
    members = choose_members(problem, vary, samples, "sobol", seed)
    fixed = {"horizon", "max_age", *problem.bounds}
    if problem.constraints or has_free_horizon(problem) or fixed & set(by_array(members.names)):
        raise InputError(
            "Robust control takes no constraints, and needs the same horizon, bounds and max_age for all members."
        )
    nominal = solve(problem, tolerance=tolerance)
    if nominal.status == "threshold":
        raise InputError(nominal.status.message)
    base: Any = untitled(problem).replace(**dict.fromkeys(problem.bounds, (0, 1)))
    base = base.replace(cells=nominal.ages.size) if is_age_structured(problem) else base

    def costs(controls: Schedule, count: int = samples, seed: int = seed) -> np.ndarray:
        return sweep(problem, vary, samples=count, seed=seed, controls=controls, outputs=["cost"]).cost.values

    spread = np.nanstd(costs(nominal.controls)) if level else 1.0
    lower, upper = map(controls_of(problem).named, known_bounds(problem))
    optimizer: Optimizer = "spg" if has_exact_controls(problem) else "lbfgs"
    ensemble = Problem(
        _Ensemble(
            base=base,
            rows=members.values,
            smoothing=_SMOOTHING * spread or 1e-9,
            names=members.names,
            controls=tuple(problem.bounds),
            level=level,
        ),
        initial={"a member": 0},
        horizon=horizon_range(problem)[1],
        bounds={name: (lower[name], upper[name]) for name in problem.bounds},
        groups=problem.groups,
        dims={name: indices for name, indices in problem.dims.items() if name in problem.bounds},
        terminal_cost=_nothing,
        sense=problem.sense,  # type: ignore[arg-type]
        start=problem.start,
        periods=problem.periods,
    )
    for _ in range(_AGE_GRIDS if is_age_structured(problem) else 1):
        best = solve(ensemble, tolerance=tolerance, guess=nominal.controls, optimizer=optimizer, stiff=nominal._stiff)
        if best.status != "inaccurate" or not is_age_structured(problem):
            break
        # Some members may need more age cells than the nominal problem did.
        base = base.replace(cells=2 * base.model.cells)
        ensemble = ensemble.replace(base=base)
    risk = functools.partial(risk_of, level=level, sense=problem.sense)
    fresh = [np.nan, np.nan]
    if members.design != "grid" and not hasattr(vary, "columns"):
        fresh = [risk(costs(schedule, _FRESH_MEMBERS, seed + 1)) for schedule in (best.controls, nominal.controls)]
    return RobustSolution(best.status, best.time, best.controls, nominal.controls, risk(costs(best.controls)), *fresh)
