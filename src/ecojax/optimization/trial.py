"""What the steps of a search hand to one another."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.problem import Problem
from ecojax.optimization.grid import Grid
from ecojax.optimization.transcription import Transcription
from ecojax.simulation.kernels import Packed
from ecojax.simulation.precision import epsilon


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled code.

    Attributes:
        optimizer: "spg", "newton" or an optax optimiser; or "spg, then newton" to switch if SPG is
            slow; or "spg, briefly" to give up then, so that Newton is compiled only if needed.
        breakpoints: how many the grid has room for.
    """

    bounded: bool
    stiff: bool = False
    refine: bool = True
    starts: int = 1
    optimizer: Any = "spg"
    history: int = 5000
    breakpoints: int = 0


class Task(NamedTuple):
    packed: Packed
    plan: Plan
    tolerance: Any
    max_iterations: Any

    @property
    def problem(self) -> Problem:
        return self.packed.unpack()

    @property
    def accuracy(self) -> Array:
        """The relative tolerance of the adaptive replay."""
        return jnp.clip(1e-4 * self.tolerance, 1e-12, 1e-7)

    @property
    def stationarity(self) -> Array:
        """The optimality residual to stop at. It bounds the relative error that stopping leaves in the cost."""
        return jnp.maximum(jnp.minimum(1e-6, self.tolerance / 10), 0.3 * epsilon() ** 0.5)


class Scales(NamedTuple):
    """Units that make the scaled problem the same whatever the user counts in.

    Attributes:
        reach: of each decision column that lacks a bound.
        cost: of the cost.
        rows: of each constraint row, for the optimiser.
        sizes: of each constraint row, for judging its violation.
    """

    reach: Array
    cost: Array
    rows: Array
    sizes: Array


class Iterate(NamedTuple):
    """Where an optimiser stands, in the user's units and signed so that less is better."""

    decisions: Array
    path_multipliers: Array
    final_multipliers: Array
    costates: Array
    gradient: Array
    residual: Array
    code: Array
    iterations: Array
    history: Array


class Replay(NamedTuple):
    """What the decisions really lead to, by the adaptive solver."""

    values: Array
    cost: Array
    violations: Array
    code: Array
    time: Array
    subject: Array
    correction: Array
    maxima: Array
    jumped: Array


class Trial(NamedTuple):
    """One start on one grid.

    Attributes:
        step: the longest fixed step, as a fraction of the horizon.
        mismatch: between the fixed steps and the replay, relative.
        coarsening: the relative error of the grid, estimated from one twice as coarse.
        rounds: how often an optimiser has run on this grid.
        warm: whether the decisions come from an optimiser.
        curved: whether SPG has proved too slow.
        again: whether an optimiser must run once more.
    """

    grid: Grid
    iterate: Iterate
    replay: Replay
    baseline: Replay
    scales: Scales
    step: Array
    mismatch: Array
    coarsening: Array
    rounds: Array
    warm: Array
    curved: Array
    again: Array


def transcribe(task: Task, trial: Trial) -> Transcription:
    return Transcription(task.problem, task.plan.stiff, trial.grid, trial.scales.reach, trial.step)
