"""What a model predicts for each observation, at many values of the estimated names."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.constraint import Constraint
from ecojax.core.named import stack
from ecojax.core.past import at_rest
from ecojax.core.problem import Problem, revised
from ecojax.core.readings import values_at
from ecojax.core.roster import shaped
from ecojax.core.stamping import example_arguments, looks_back, untitled
from ecojax.core.status import Status
from ecojax.core.values import Frozen
from ecojax.estimation.coordinates import Coordinates
from ecojax.estimation.series import Series
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.stepping.event import STEP_BUDGET
from ecojax.structure.controls import GivenControls
from ecojax.systems.base import Method
from ecojax.systems.choose import system_of
from ecojax.tracing.stamps import Stamp

_WITH_SLOPES_AT_ONCE, _MEANS_AT_ONCE = 16, 256


class Accuracy(NamedTuple):
    """The tolerance of each step of a run, and how many steps it may take."""

    rtol: Any = 1e-9
    steps: Any = STEP_BUDGET


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shape:
    names: tuple[str, ...]
    quantities: tuple[Frozen, ...]
    stiff: bool


class Study(NamedTuple):
    """A prediction is the table of all quantities at `times`, read at `ends`, less its reading at any `begins`."""

    problem: Problem
    controls: GivenControls
    shape: _Shape
    coordinates: Coordinates
    times: Any
    columns: Any
    ends: Any
    begins: Any
    stamp: Stamp

    def problem_at(self, z: Array) -> Problem:
        return self.problem.replace(**dict(zip(self.shape.names, self.coordinates.values(z, jnp), strict=True)))

    def predict(self, z: Array, accuracy: Accuracy) -> tuple[Array, Status]:
        problem, times = self.problem_at(z), self.times
        system = system_of(problem, self.shape.stiff, self.controls)
        # Each observation is from just before any pulse of its time, the last one too.
        stops = jnp.append(times, times[-1]) if problem.pulses else times
        path = system.follow(stops, stops.size - 1, None, accuracy.rtol, Method(step_budget=accuracy.steps))

        def quantities(t: Array, y: Array) -> Array:
            given = t, *system.point(t, y, self.controls.vector(problem, t)), values_at(problem, t)
            values = stack(shaped("An observed quantity", f(*given), ()) for f in self.shape.quantities)
            return jnp.concatenate([values, y[system.size + 1 :]])

        table = jax.vmap(quantities)(times, path.values[: times.size])
        means = table[self.ends, self.columns] - jnp.where(self.begins >= 0, table[self.begins, self.columns], 0)
        return means, system.status(path.code, path.time, path.subject)


def _for_each(function: Any, rows: Array, used: ArrayLike) -> Any:
    """Apply a function to the first `used` rows. The results for the others mean nothing."""
    traced = jax.jit(function, inline=True)

    def fill(i: Array, found: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[i].set(part), found, traced(rows[i]))

    shapes = jax.eval_shape(traced, rows[0])
    return jax.lax.fori_loop(0, used, fill, jax.tree.map(lambda s: jnp.zeros((len(rows), *s.shape), s.dtype), shapes))


@kernel
def _means(packed: Packed, rows: Array, used: Array, accuracy: Accuracy) -> tuple[Array]:
    return (_for_each(lambda z: packed.unpack().predict(z, accuracy)[0], rows, used),)


@kernel
def _with_slopes(packed: Packed, rows: Array, used: Array, accuracy: Accuracy) -> tuple[Array, Array, Status]:
    study = packed.unpack()

    def both(z: Array) -> tuple[Array, tuple[Array, Status]]:
        means, status = study.predict(z, accuracy)
        return means, (means, status)

    slopes, (means, status) = _for_each(jax.jacfwd(both, has_aux=True), rows, used)
    return means, slopes, status


def _call_each_quantity(problem: Problem, shape: _Shape, t: Array) -> list[Array]:
    t, x, u, p = example_arguments(problem, t)
    return [quantity(t, *at_rest(problem, x, u), p) for quantity in shape.quantities]


class Predictor:
    """The predictions of one problem for some series, which follow one another along the last axis."""

    def __init__(
        self,
        problem: Problem,
        controls: object,
        series: Sequence[Series],
        names: tuple[str, ...],
        coordinates: Coordinates,
        stiff: bool = False,
    ) -> None:
        self.problem, self.controls, self.series = problem, controls, series
        self.names, self.coordinates, self.stiff = names, coordinates, stiff

    def changed(self, **changes: object) -> "Predictor":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("study", "_packed")}

    @functools.cached_property
    def study(self) -> Study:
        problem, series = self.problem, self.series
        begins = np.concatenate([np.nan * one.times if one.begins is None else one.begins for one in series])
        ends = np.concatenate([one.times for one in series])
        times = np.unique([problem.start, *ends, *begins[np.isfinite(begins)]])
        values, rates = ([one for one in series if one.is_rate == is_rate] for is_rate in (False, True))
        totals = [Constraint("total", one.function, at_most=0) for one in rates]
        # A quantity that is observed with a delay must be among the problem's functions, where its lag is found.
        watched = [Constraint("always", one.function, at_most=0) for one in series if looks_back(problem, one.function)]
        changes = dict(running_cost=None, terminal_cost=None, periods=None, horizon=np.ptp(times))
        bare = revised(untitled(problem), constraints=totals + watched, **changes)
        shape = _Shape(self.names, tuple(Frozen(one.function) for one in values), self.stiff)
        order = [id(one) for one in values + rates]
        return Study(
            bare,
            GivenControls(problem, self.controls),
            shape,
            self.coordinates,
            times,
            np.concatenate([np.full(one.times.size, order.index(id(one))) for one in series]),
            np.searchsorted(times, ends),
            np.where(np.isfinite(begins), np.searchsorted(times, begins), -1),
            Stamp(_call_each_quantity, bare, shape, 0.0),
        )

    @functools.cached_property
    def _packed(self) -> Packed:
        return Packed.of(self.study)

    def _in_batches(self, function: kernel[Any], size: int, z: np.ndarray, accuracy: Accuracy) -> list[np.ndarray]:
        found = []
        for rows in (z[begin : begin + size] for begin in range(0, len(z), size)):
            padded = np.concatenate([rows, np.zeros((size - len(rows), z.shape[1]))])
            found.append([part[: len(rows)] for part in function(self._packed, padded, len(rows), accuracy)[:2]])
        # The statistics take differences that float32 cannot resolve.
        return [np.concatenate(parts, dtype=float) for parts in zip(*found, strict=True)]

    def means(self, z: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """Return a row of predictions for each row of coordinates. They are NaN from where a run has failed."""
        return self._in_batches(_means, _MEANS_AT_ONCE, z, accuracy)[0]

    def with_slopes(self, z: np.ndarray, accuracy: Accuracy) -> list[np.ndarray]:
        """Return those, and their derivatives in the coordinates."""
        return self._in_batches(_with_slopes, _WITH_SLOPES_AT_ONCE, z, accuracy)

    def status(self, z: np.ndarray, accuracy: Accuracy) -> Status:
        rows = np.tile(z, (_WITH_SLOPES_AT_ONCE, 1))
        return jax.tree.map(lambda column: column[0], _with_slopes(self._packed, rows, 1, accuracy)[2])
