"""The verb `sensitivity`: local derivatives in every named number."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import jax
import numpy as np

from ecojax.core.errors import require_known
from ecojax.core.named import Named
from ecojax.core.problem import Problem, require_problem, resolve, untitled
from ecojax.core.status import Code, Status
from ecojax.core.tabular import Tabular, as_table
from ecojax.optimization.derivative import lagrangian
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import solve
from ecojax.simulation.choose import is_age_structured
from ecojax.simulation.simulate import simulate
from ecojax.steady.reproduction import reproduction_number


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """What `sensitivity` returns.

    Attributes:
        value: the quantity itself.
        derivatives: its derivative in each parameter, weight and initial value; NaN unless `status.ok`.
        elasticities: the percentage by which it changes for one percent in each.
        status: of the solve behind it.
    """

    value: float
    derivatives: Named
    elasticities: Named
    status: Status
    _quantity: str

    def to_pandas(self) -> Any:
        """One row for each name, the most influential first."""
        import pandas as pd

        table = pd.DataFrame(dict(derivative=vars(self.derivatives), elasticity=vars(self.elasticities)))
        return table.rename_axis("name").sort_values("elasticity", key=abs, ascending=False)

    def plot(self) -> Any:
        """A tornado chart of the elasticities. Returns the matplotlib figure."""
        from ecojax.plots.ensembles import draw_tornado

        return draw_tornado(self.to_pandas().elasticity.to_dict(), f"elasticity of {self._quantity}")

    def __repr__(self) -> str:
        if not self.status.ok:
            return f"No sensitivities: {self.status}. {self.status.message}"
        return f"Sensitivity of {self._quantity}, {self.value:.8g}\n{as_table(self.to_pandas())}"


def sensitivity(problem: Problem | Solution, *, of: Literal["cost", "R0", "states"] = "cost", **options: Any) -> Any:
    """Derivatives in every parameter, weight and initial value that is one number.

    Args:
        problem: a problem, or for the cost a `Solution` already found.
        of: `"cost"` for the optimal cost, by the envelope theorem; `"R0"`; or `"states"`, which
            returns an xarray dataset of each state's derivatives over `time` and `name`.
        options: passed to `solve`, `reproduction_number` or `simulate`.
    """
    require_known("quantity", [of], ("cost", "R0", "states"))
    best = problem if isinstance(problem, Solution) else None
    problem = problem.problem if isinstance(problem, Solution) else problem
    require_problem(problem, horizon=of != "R0")
    resolved = {k: resolve(problem, v) if k in problem.initial else v for k, v in vars(problem.values).items()}
    numbers = {name: np.float64(value) for name, value in resolved.items() if getattr(value, "ndim", None) == 0}

    def slopes(function: Callable[[Problem], Any]) -> Any:
        def shifted(shifts: Any) -> Any:
            def moved(name: str, old: Any, shift: Any) -> Any:
                # An initial value written in the parameters must go on following them.
                return (lambda p: old(p) + shift) if callable(old) else old + shift

            return function(
                untitled(problem).replace(
                    **{k: moved(k, problem.values[k], s) for k, s in zip(numbers, shifts, strict=True)}
                )
            )

        return jax.tree.map(np.asarray, jax.jit(jax.jacfwd(shifted))(np.zeros(len(numbers))))

    if of == "states":
        return _of_states(problem, list(numbers), slopes, options)
    if of == "R0":
        value, status = reproduction_number(problem, **options), Status(int(Code.COMPLETED))
        derivatives = slopes(lambda varied: reproduction_number(varied, **options))
    else:
        solution = solve(problem, **options) if best is None else best
        value, status, derivatives = solution.cost, solution.status, np.full(len(numbers), np.nan)
        if status.ok:
            derivatives = slopes(lambda varied: lagrangian(varied, solution._found, solution._stiff))
    elasticities = derivatives * np.array(list(numbers.values())) / (value or np.nan)
    named = (Named(zip(numbers, values.tolist(), strict=True)) for values in (derivatives, elasticities))
    return Sensitivity(value, next(named), next(named), status, "R0" if of == "R0" else "the optimal cost")


def _of_states(problem: Problem, names: list[str], slopes: Any, options: dict[str, Any]) -> Any:
    import xarray as xr

    run = simulate(problem, **options)
    if not is_age_structured(problem):
        options = dict(adjoint=diffrax.ForwardMode(), solver=run.states._resume.solver) | options
    found = slopes(lambda varied: dict(simulate(varied, **options).states.items()))
    curves = {k: (("time", "name"), np.where(np.isnan(run.states[k])[:, None], np.nan, found[k])) for k in run.states}
    return xr.Dataset(curves, dict(time=run.time, name=names), dict(status=str(run.status)))
