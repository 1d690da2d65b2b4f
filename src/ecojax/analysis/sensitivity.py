"""The verb `sensitivity`: local derivatives in every named number."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import require_known
from ecojax.core.named import Named
from ecojax.core.problem import Problem, require_problem, resolve, untitled
from ecojax.core.status import Code, Status
from ecojax.core.tabular import Tabular, as_table
from ecojax.optimization.derivative import lagrangian
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import solve
from ecojax.simulation.choose import is_age_structured, switches_for
from ecojax.simulation.simulate import simulate
from ecojax.steady.reproduction import reproduction_number

_JUST_BESIDE = 1e-24


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """What `sensitivity` returns.

    Attributes:
        value: the quantity itself.
        derivatives: its derivative in each parameter, weight and initial value; NaN unless `status.ok`, and
            for a name in which there is none.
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
    numbers = _numbers_of(problem)
    if of == "states":
        return _of_states(problem, numbers, options)
    if of == "R0":
        value, status = reproduction_number(problem, **options), Status(int(Code.COMPLETED))
        derivatives = _slopes(lambda varied: reproduction_number(varied, **options), problem, numbers)
    else:
        solution = solve(problem, **options) if best is None else best
        value, status, derivatives = solution.cost, solution.status, np.full(len(numbers), np.nan)
        if status.ok:
            derivatives = _slopes(lambda varied: lagrangian(varied, solution._found, solution._stiff), problem, numbers)
    if status.ok and numbers and np.isnan(derivatives).all():
        status = Status(int(Code.NO_DERIVATIVE))
    elasticities = derivatives * np.array(list(numbers.values())) / (value or np.nan)
    named = (Named(zip(numbers, values.tolist(), strict=True)) for values in (derivatives, elasticities))
    return Sensitivity(value, next(named), next(named), status, "R0" if of == "R0" else "the optimal cost")


def _numbers_of(problem: Problem) -> dict[str, float]:
    resolved = {k: resolve(problem, v) if k in problem.initial else v for k, v in vars(problem.values).items()}
    return {name: float(value) for name, value in resolved.items() if getattr(value, "ndim", None) == 0}


def _shifted(problem: Problem, shifts: dict[str, Array]) -> Problem:
    """A field derived from others, and an initial value written in the parameters, go on following them."""

    derived = problem._derivation.fields
    written = [name for name in shifts if callable(problem.values[name])]
    plain = [name for name in shifts if name not in (*derived, *written)]
    for names in (plain, *([name] for name in derived if name in shifts), written):
        problem = problem.replace(**{k: resolve(problem, problem.values[k]) + shifts[k] for k in names})
    return problem


def _slopes(function: Callable[[Problem], Array], problem: Problem, numbers: dict[str, float]) -> np.ndarray:
    """Along a last axis, the derivative in each name; NaN where there is none.

    Forward mode multiplies every name's partial derivative by 0 or 1, so one that is undefined spoils them all.
    Such names are found and set aside.
    """

    has_roots, unbounded = bool(switches_for(untitled(problem)).roots), set()

    def in_names(names: list[str]) -> dict[str, np.ndarray]:
        def of_shifts(shifts: Array) -> Array:
            return function(_shifted(untitled(problem), dict(zip(names, shifts, strict=True))))

        jacobian = jax.jit(jax.jacfwd(of_shifts))
        found = np.asarray(jacobian(np.zeros(len(names))))
        for i, name in enumerate(names):
            # The slope of a root is taken as 0 at 0, however steep it is just beside.
            if has_roots and numbers[name] == 0:
                beside = np.asarray(jacobian(_JUST_BESIDE * np.eye(len(names))[i]))[..., i]
                if np.abs(beside - found[..., i]).max() > np.abs(beside).max() / 2 > _JUST_BESIDE**0.25:
                    unbounded.add(name)
        return dict(zip(names, np.moveaxis(np.where(np.isfinite(found), found, np.nan), -1, 0), strict=True))

    def is_spoilt(found: dict[str, np.ndarray]) -> bool:
        return any(np.isnan(slope).any() for slope in found.values())

    def by_halves(names: list[str]) -> dict[str, np.ndarray]:
        found = in_names(names) if names else {}
        half = len(names) // 2
        return by_halves(names[:half]) | by_halves(names[half:]) if half and is_spoilt(found) else found

    if is_spoilt(found := in_names(list(numbers))):
        # The exponent of a negative base is a whole number, and so is the 0 under a root.
        whole = [name for name, value in numbers.items() if value.is_integer()]
        found |= (in_names(rest) if (rest := [name for name in numbers if name not in whole]) else {}) | by_halves(
            whole
        )
    found |= {name: np.nan * found[name] for name in unbounded}
    if undefined := ", ".join(f"'{name}'" for name in numbers if np.isnan(found[name]).any()):
        warnings.warn(
            f"There is no derivative in {undefined}, as for the exponent of a negative base or under a root at 0.",
            stacklevel=3,
        )
    return np.stack([found[name] for name in numbers], axis=-1) if numbers else np.zeros(0)


def _of_states(problem: Problem, numbers: dict[str, float], options: dict[str, Any]) -> Any:
    import xarray as xr

    run = simulate(problem, **options)
    if not is_age_structured(problem):
        options = dict(adjoint=diffrax.ForwardMode(), solver=run.states._resume.solver) | options
    reached = np.isfinite(run.states._values)
    found = _slopes(lambda varied: jnp.where(reached, simulate(varied, **options).states._values, 0), problem, numbers)
    found = np.where(reached[..., None], found, np.nan)
    curves = {name: (("time", "name"), found[:, i]) for i, name in enumerate(run.states)}
    return xr.Dataset(curves, dict(time=run.time, name=list(numbers)), dict(status=str(run.status)))
