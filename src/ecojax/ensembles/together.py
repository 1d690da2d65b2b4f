"""The members of an ensemble as one model, whose cost is their risk."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import (
    Problem,
)
from ecojax.core.status import Code
from ecojax.ensembles.delayed import DelayedEnsembleTranscription
from ecojax.structure.controls import Control, Watch
from ecojax.structure.delays import tail_size
from ecojax.systems.base import AbstractSystem, Path
from ecojax.systems.choose import system_of


class _EnsembleSystem(AbstractSystem):
    """`y` holds every member's states and cost, then a cost of 0, then their tails. The
    whole cost is terminal: the risk of the members' costs."""

    model: Any

    def __init__(self, problem: Problem, stiff: bool) -> None:
        self.problem, self.stiff = problem, stiff
        self.model = problem.model
        self.central = system_of(self.model.base, stiff)
        self.breakpoints = self.central.breakpoints
        self.reach = self.central.reach and self._shortest_reach
        self.shape = len(self.model.rows), self.central.size + 1
        self.size, self.steps_are_free = self.shape[0] * self.shape[1], self.central.steps_are_free
        self.tail = tail_size(self.model.base)
        self.depth = min(self.central.depth, max(64, 2**18 // self.size))

    def _member(self, row: Array) -> AbstractSystem:
        return system_of(self.model.member(row), self.stiff)

    def _shortest_reach(self, t: Array) -> Array:
        return jax.vmap(lambda row: self._member(row).reach(t))(self.model.rows).min()  # type: ignore[misc]

    def apart(self, y: Array) -> Array:
        """A row for each member."""
        tails = y[self.size + 1 : self.size + 1 + self.shape[0] * self.tail].reshape(self.shape[0], self.tail)
        return jnp.concatenate([y[: self.size].reshape(self.shape), tails], axis=1)

    def joined(self, members: Array) -> Array:
        return jnp.concatenate([members[:, : self.shape[1]].ravel(), jnp.zeros(1), members[:, self.shape[1] :].ravel()])

    def _each(self, function: Callable[[AbstractSystem, Array], Array], y: Array) -> Array:
        return jax.vmap(lambda row, own: function(self._member(row), own))(self.model.rows, self.apart(y))

    def initial(self) -> Array:
        return self.joined(jax.vmap(lambda row: self._member(row).initial())(self.model.rows))

    def view(self, t: Any, y: Array) -> Named:
        return Named()

    def model_rates(self, t: Any, x: Named, u: Named) -> list[Any]:
        return [0.0]

    def step_count(self, t0: Any, t1: Any, longest: Any) -> Array:
        count = self.central.step_count(t0, t1, longest)
        return jnp.minimum(count, self.depth) if self.steps_are_free else count

    def step(self, j: Any, count: Any, t0: Any, t1: Any, y: Array, control: Control) -> Array:
        return self.joined(self._each(lambda member, own: member.step(j, count, t0, t1, own, control), y))

    def count_steps(self, t0: Array, t1: Array, longest: Array | None) -> Array:
        """Members have their own breakpoints, and all wait for the one with most steps."""
        if self.breakpoints is None:
            return self.step_count(t0, t1, longest)
        return self._each(lambda member, _: member.count_steps(t0, t1, longest), jnp.zeros(self.size)).max()

    def take_step(
        self, j: Array, count: Array, t0: Array, t1: Array, longest: Array | None, y: Array, control: Control
    ) -> Array:
        def advance(member: AbstractSystem, own: Array) -> Array:
            steps = member.count_steps(t0, t1, longest)
            return jnp.where(
                j < steps, member.take_step(jnp.minimum(j, steps - 1), steps, t0, t1, longest, own, control), own
            )

        if self.breakpoints is None:
            return self.step(j, count, t0, t1, y, control)
        return self.joined(self._each(advance, y))

    def drift(self, t: Array, y: Array, u: Array) -> Array:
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
        values = jax.vmap(self.joined, 1)(paths.values)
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


class Ensemble(Model):
    states = ("a member",)
    base: Problem
    rows: Any
    smoothing: float
    names: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    level: float = eqx.field(static=True)

    _delayed_stages = DelayedEnsembleTranscription

    @property
    def _base(self) -> Problem:
        return self.base

    def member(self, row: Array) -> Problem:
        return self.base.replace(**dict(zip(self.names, row, strict=True)))

    def rates(self, t: Array, x: Named, u: Named) -> dict[str, float]:
        """The members' own stamp, in `base`, stands for what is computed."""
        return {"a member": 0.0}

    def _dynamics(self, problem: Problem, stiff: bool) -> AbstractSystem:
        return _EnsembleSystem(problem, stiff)
