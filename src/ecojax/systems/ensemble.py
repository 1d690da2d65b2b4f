"""The members of an ensemble as one model, whose cost is their risk."""

import dataclasses
from collections.abc import Callable
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.status import Code
from ecojax.stepping.event import Count, Scalar, Vector
from ecojax.structure.controls import Control, GivenControls
from ecojax.structure.delays import tail_size
from ecojax.systems.base import USUAL, AbstractSystem, Method, Path, Plan, Times
from ecojax.systems.choose import SYSTEMS, system_of


class Ensemble(Model):
    """Copies of a `base` problem, each with a row of values for some `names`, under the same controls.

    Attributes:
        level: 0 for the mean of their costs, or else the level of its CVaR, whose kink is rounded by `smoothing`.
    """

    states = ("a member",)
    base: Problem
    rows: Float[np.ndarray, "members names"]
    smoothing: float
    names: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    level: float = eqx.field(static=True)

    @property
    def _base(self) -> Problem:
        return self.base

    def member(self, row: Array) -> Problem:
        return self.base.replace(**dict(zip(self.names, row, strict=True)))

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, float]:
        """Return nothing of note. The members' own stamp, in `base`, stands for what is computed."""
        return {"a member": 0.0}


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleSystem(AbstractSystem):
    """A vector of every member's states and cost, then a cost of 0, then their delayed values.

    The whole cost is terminal: it is the risk of the members' costs.
    """

    central: AbstractSystem = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, problem: Problem, stiff: bool, controls: GivenControls | None, apart: bool) -> Self:
        model = cast(Ensemble, problem.model)
        central = system_of(model.base, stiff)

        def shortest_reach(t: Scalar) -> Scalar:
            return jax.vmap(lambda row: system_of(model.member(row), stiff).reach(t))(model.rows).min()  # type: ignore[misc]

        return cls(
            problem, stiff, breakpoints=central.breakpoints, reach=central.reach and shortest_reach, central=central
        )

    @property
    def model(self) -> Ensemble:
        return cast(Ensemble, self.problem.model)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.model.rows), self.central.size + 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def steps_are_free(self) -> bool:  # type: ignore[override]
        return self.central.steps_are_free

    @property
    def depth(self) -> int:
        return min(self.central.depth, max(64, 2**18 // self.size))

    def _member(self, row: Array) -> AbstractSystem:
        return system_of(self.model.member(row), self.stiff)

    def apart(self, y: Vector) -> Array:
        """Return the vector as a row for each member."""
        tail = tail_size(self.model.base)
        tails = y[self.size + 1 : self.size + 1 + self.shape[0] * tail].reshape(self.shape[0], tail)
        return jnp.concatenate([y[: self.size].reshape(self.shape), tails], axis=1)

    def joined(self, members: Array) -> Array:
        return jnp.concatenate([members[:, : self.shape[1]].ravel(), jnp.zeros(1), members[:, self.shape[1] :].ravel()])

    def _each(self, function: Callable[[AbstractSystem, Array], Array], y: Vector) -> Array:
        return jax.vmap(lambda row, own: function(self._member(row), own))(self.model.rows, self.apart(y))

    def initial(self) -> Array:
        return self.joined(jax.vmap(lambda row: self._member(row).initial())(self.model.rows))

    def view(self, t: Scalar, y: Vector) -> Named:
        return Named()

    def model_rates(self, t: Scalar, x: Named, u: Named) -> list[Array]:
        return [jnp.zeros(())]

    def step_count(self, t0: Scalar, t1: Scalar, longest: Scalar | None) -> Array:
        count = self.central.step_count(t0, t1, longest)
        return jnp.minimum(count, self.depth) if self.steps_are_free else count

    def step(self, j: Count, count: Count, t0: Scalar, t1: Scalar, y: Vector, control: Control | None) -> Array:
        return self.joined(self._each(lambda member, own: member.step(j, count, t0, t1, own, control), y))

    def count_steps(self, t0: Array, t1: Array, longest: Array | None) -> Array:
        """Return the most steps of any member. Each has breakpoints of its own, and all wait for the last."""
        if self.breakpoints is None:
            return self.step_count(t0, t1, longest)
        return self._each(lambda member, _: member.count_steps(t0, t1, longest), jnp.zeros(self.size)).max()

    def take_step(
        self, j: Array, count: Array, t0: Array, t1: Array, longest: Array | None, y: Vector, control: Control | None
    ) -> Array:
        def advance(member: AbstractSystem, own: Array) -> Array:
            steps = member.count_steps(t0, t1, longest)
            return jnp.where(
                j < steps, member.take_step(jnp.minimum(j, steps - 1), steps, t0, t1, longest, own, control), own
            )

        if self.breakpoints is None:
            return self.step(j, count, t0, t1, y, control)
        return self.joined(self._each(advance, y))

    def drift(self, t: Array, y: Vector, u: Array) -> Array:
        return self.joined(self._each(lambda member, own: member.drift(t, own, u), y))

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

    def terminal_cost(self, t: Scalar, y: Vector) -> Array:
        return self._risk(self._each(lambda member, own: member.cost(t, own), y))

    def follow(self, times: Times, count: Count, control: Plan | None, rtol: ArrayLike, method: Method = USUAL) -> Path:
        paths = jax.lax.map(lambda row: self._member(row).follow(times, count, control, rtol), self.model.rows)
        values, worst = jax.vmap(self.joined, 1)(paths.values), jnp.argmax(paths.code)
        costs = self._each(lambda member, own: member.cost(times[-1], own), values[-1])
        correction = self._risk(costs + paths.correction) - self._risk(costs)
        ending = jnp.maximum(paths.code[worst], int(Code.COMPLETED)), paths.time[worst], jnp.array(0)
        return Path(values, *ending, jnp.zeros(0), jnp.zeros(1), 0.0, correction, jnp.any(paths.jumped))


SYSTEMS[Ensemble] = EnsembleSystem
