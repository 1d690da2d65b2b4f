"""What is asked of each member."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.named import Named, label
from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range, states_of, values_at
from ecojax.core.shifts import shifted
from ecojax.core.values import Frozen
from ecojax.structure.controls import GivenControls
from ecojax.systems.choose import series_names, series_of
from ecojax.systems.ode import OdeSystem
from ecojax.tracing.stamps import Stamp

Outputs = dict[str, Any]
ELASTICITY = "elasticity_"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Request:
    names: tuple[str, ...]
    outputs: tuple[str, ...]
    custom: tuple[tuple[str, Frozen], ...]
    gradient: bool

    @property
    def has_elasticities(self) -> bool:
        return "elasticities" in self.outputs

    def is_an_elasticity(self, output: str) -> bool:
        return self.has_elasticities and output.startswith(ELASTICITY)

    @property
    def needs_curves(self) -> bool:
        return bool(self.custom) or "trajectories" in self.outputs


class Shifted(NamedTuple):
    """A member's row, and what is to be added to each of its numbers."""

    row: Any
    shifts: dict[str, Array]


class Job(NamedTuple):
    """A problem and its questions.

    Attributes:
        nodes: fractions of the horizon at which steps must end: the reported times, and any breakpoints
            that all members share.
        reported: which of them are reported.
        stamp: of the user's own outputs.
    """

    problem: Problem
    request: Request
    controls: GivenControls
    nodes: Any
    reported: Any
    tolerance: Any
    stamp: Stamp | None = None

    def member(self, row: Any) -> Problem:
        if isinstance(row, Shifted):
            return shifted(self.member(row.row), row.shifts)
        return self.problem.replace(**dict(zip(self.request.names, row, strict=True)))

    def times(self, problem: Problem) -> Array:
        return problem.start + horizon_range(problem)[1] * self.nodes

    def rates(
        self, row: Sequence[Array] | Shifted, s: Array, y: Sequence[Array] | Array, u: Sequence[Array] | None = None
    ) -> list[Array]:
        """Per unit of `s`, the fraction of the horizon. Lists of scalars keep the members last under `vmap`."""
        problem = self.member(row)
        system, horizon = OdeSystem(problem), horizon_range(problem)[1]
        t = problem.start + s * horizon
        x = states_of(problem).named(y)
        named = system.named_controls(self.controls.vector(problem, t, x) if u is None else u)
        return [horizon * rate for rate in (*system.model_rates(t, x, named), *system.integrands(t, x, named))]

    def outputs(self, problem: Problem, cost: Array, final: Array, peak: Array | None, curves: Array | None) -> Outputs:
        """One member's results by name. `curves` has a row for each reported time."""
        series, wanted = series_of(problem), self.request.outputs
        found: Outputs = {"cost": cost} if "cost" in wanted else {}
        for kind, values in (("final", final), ("peak", peak)):
            found |= {f"{kind}_{k}": v for k, v in vars(series.named(values)).items()} if kind in wanted else {}
        if curves is not None:
            x, time = series.named(curves), self.times(problem)[self.reported]
            found |= {f"curve_{name}": x[name] for name in x if "trajectories" in wanted}
            found |= {
                name: jnp.asarray(f(time, x, values_at(problem, time[-1])), float) for name, f in self.request.custom
            }
        return found


def _call_outputs(request: Request, problem: Problem, time: Array, curves: Array) -> list[Array]:
    x = series_of(problem).named(curves.T) if problem._groups.arrays else label(series_names(problem), curves)
    return [function(time, x, values_at(problem, time[-1])) for _, function in request.custom]


def stamp_of_outputs(problem: Problem, request: Request, time: np.ndarray) -> Stamp | None:
    curves = np.broadcast_to(time, (len(series_names(problem)), time.size))
    return Stamp(_call_outputs, request, problem, time, curves) if request.custom else None


def with_gradient(job: Job, evaluate: Any, values: Array) -> Named:
    """`evaluate(values)` gives outputs and the cost. The last axis of `values` runs over the varied names.

    Forward mode keeps each member's derivatives to itself.
    """
    if not job.request.gradient:
        return Named(evaluate(values)[0])

    def along(way: Array) -> Any:
        _, slope, found = jax.jvp(
            lambda at: evaluate(at)[::-1], (values,), (jnp.broadcast_to(way, values.shape),), has_aux=True
        )
        return Named(found), slope

    found, slopes = jax.lax.map(along, jnp.eye(values.shape[-1]))
    first: Mapping[str, Any] = vars(jax.tree.map(lambda part: part[0], found))
    return Named({**first, **{f"dcost_d{name}": slopes[i] for i, name in enumerate(job.request.names)}})
