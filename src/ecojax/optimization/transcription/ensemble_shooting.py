"""An ensemble with delays as a chain of stages. Each member has lags of its own, and so its own steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.problem import Problem
from ecojax.optimization.transcription.delayed_shooting import DelayedTranscription
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.shooting import Rollout, Transcription
from ecojax.optimization.transcription.timeline import StepCapacity, Timeline
from ecojax.runtime.loops import row_at


class DelayedEnsembleTranscription(Transcription):
    """It has no rows. No member's past is kept, so the gradient rolls each again."""

    system: Any

    def __init__(
        self, problem: Problem, stiff: bool, grid: Grid, units: Array, step: Array, room: StepCapacity
    ) -> None:
        super().__init__(problem, stiff, grid, units, step)

        def member(values: Array, timeline: Timeline | None = None) -> DelayedTranscription:
            return DelayedTranscription(self.system.model.member(values), stiff, grid, units, step, room, timeline)

        self._member, values = member, self.system.model.rows
        self._members = values, jax.lax.map(lambda values: member(values).timeline, values)

    def _together(self, nodes: Array, held: Array) -> Array:
        """From each member's rows over the grid."""
        own = nodes[:, :, : nodes.shape[2] - self.held]
        return jnp.concatenate([jax.vmap(self.system.joined, 1)(own), held[:, held.shape[1] - self.held :]], axis=1)

    def roll(self, z: Array, policy: Callable[..., Array] | None = None) -> Rollout:
        nodes = jax.lax.map(lambda member: self._member(*member).roll(z).nodes, self._members)
        nodes = self._together(nodes, nodes[0])
        cost, final = self.ending(row_at(nodes, self.grid.count))
        return Rollout(z, nodes, cost, jnp.zeros((len(z), 0)), final)

    def gradient(self, rollout: Rollout, cost_weight: Any, path: Array, final: Array) -> tuple[Array, Array]:
        (by_end,) = jax.vjp(self.ending, row_at(rollout.nodes, self.grid.count))[1]((cost_weight, final))
        weights = self.sign * self.system.apart(by_end[: by_end.size - self.held])[:, self.system.central.size]

        def of_member(given: tuple[tuple[Array, Timeline], Array]) -> tuple[Array, Array]:
            stages = self._member(*given[0])
            return stages.gradient(stages.roll(rollout.decisions), given[1], path, final)

        gradients, costates = jax.lax.map(of_member, (self._members, weights))
        return gradients.sum(axis=0), self._together(costates, costates.sum(axis=0))
