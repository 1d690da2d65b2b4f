"""A problem on one grid as a nonlinear program (NLP), and what the kernels that work on it take and give."""

import dataclasses
import functools
import operator
from typing import NamedTuple, Protocol

import jax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.problem import Problem
from ecojax.core.status import RUNNING, Code
from ecojax.optimization.flow import is_known, namespace
from ecojax.optimization.transcription.choose import transcribed
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.shooting import Transcription
from ecojax.optimization.transcription.timeline import StepCapacity
from ecojax.runtime.packing import Packed
from ecojax.runtime.precision import epsilon

DUPLICATE = RUNNING - 1
"""The code of a start that was given up because it leads to an optimum that is known already."""

OPTIMISER_FAILURES = Code.INACCURATE, Code.MAX_ITERATIONS, Code.STALLED, Code.INFEASIBLE
"""The failures of the search itself, on a model that it could simulate."""

RowValues = tuple[Float[Array, "intervals path_rows"], Float[Array, " final_rows"]]


def is_one_of(code: Array, *codes: int) -> Array:
    """Return whether a code, which may be traced, is one of these."""
    return functools.reduce(operator.or_, [code == int(each) for each in codes], code != code)


class Scales(NamedTuple):
    """Units that make the scaled problem the same whatever the user counts in.

    Attributes:
        decisions: of each column.
        cost: of the cost. If that is less than the cost itself, the rest is taken for a `constant`.
        constraints: of each constraint row, for the optimiser.
        violations: of each constraint row, for judging whether it is met.
        easing: how far the optimiser may go beyond each row's limit.
    """

    decisions: Float[Array, " columns"]
    cost: Scalar
    constant: Scalar
    constraints: Float[Array, " rows"]
    violations: Float[Array, " rows"]
    easing: Float[Array, " rows"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nlp:
    """A problem with its discretisation and scaling.

    Attributes:
        step: the longest fixed step, as a fraction of the horizon.
        step_capacity: for the steps, if there are delays.
        local_steps: for each interval a longest step of its own, if steps are too dear to shorten everywhere.
    """

    packed: Packed
    grid: Grid
    step: Scalar
    scales: Scales
    tolerance: Scalar
    stiff: bool = dataclasses.field(metadata=dict(static=True))
    step_capacity: StepCapacity | None = None
    local_steps: Float[Array, " intervals"] | None = None

    def replace(self, **changes: object) -> "Nlp":
        new = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        if new.step_capacity is None or not (is_known(new.step) and is_known(new.grid.count)):
            return new
        return dataclasses.replace(new, step_capacity=new.step_capacity.grow_for(new.grid, float(new.step)))

    @property
    def problem(self) -> Problem:
        return self.packed.unpack()

    @property
    def steps(self) -> Float[Array, "*intervals"]:
        """The longest step: one for all intervals, or one for each."""
        return self.step if self.local_steps is None else namespace(self.step).minimum(self.step, self.local_steps)

    @property
    def replay_rtol(self) -> Array:
        return namespace(self.tolerance).clip(1e-4 * self.tolerance, 1e-12, 1e-7)

    @property
    def stationarity(self) -> Array:
        """The optimality residual to stop at. It bounds the relative error that stopping leaves in the cost."""
        xp = namespace(self.tolerance)
        return xp.maximum(xp.minimum(1e-6, self.tolerance / 10), 0.3 * epsilon() ** 0.5)

    @property
    def barrier(self) -> Array:
        """The barrier at which Newton may stop, relative to the cost."""
        xp = namespace(self.tolerance)
        return xp.maximum(xp.clip(1e-5 * self.tolerance, 1e-11, 1e-9), 10 * epsilon())

    def transcription(self, stepped: bool = True) -> Transcription:
        step_capacity = self.step_capacity if stepped else None
        return transcribed(self.problem, self.stiff, self.grid, self.scales.decisions, self.steps, step_capacity)


class Iterate(NamedTuple):
    """Where an optimiser stands, in the user's units and signed so that less is better.

    Attributes:
        rounding: how much the model's kinks were rounded.
    """

    decisions: Float[Array, "intervals columns"]
    path_multipliers: Float[Array, "intervals path_rows"]
    final_multipliers: Float[Array, " final_rows"]
    costates: Float[Array, "nodes values"]
    gradient: Float[Array, "intervals columns"]
    residual: Scalar
    rounding: Scalar
    code: Int[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, "iterations 2"]

    @property
    def multipliers(self) -> RowValues:
        return self.path_multipliers, self.final_multipliers

    @property
    def prices(self) -> Float[Array, " rows"]:
        """The multiplier of each row, summed over the intervals where it holds along the path."""
        return namespace(self.residual).concatenate([self.path_multipliers.sum(axis=0), self.final_multipliers])

    def ended(self, *codes: int) -> Array:
        return is_one_of(self.code, *codes)


class Effort(NamedTuple):
    """How an optimiser should begin, and when it should stop.

    Attributes:
        warm: whether the iterate is an optimum of a nearby NLP.
        last: the count of iterations at which to give up. The policy passes a number of Newton steps here, which
            `minimise` turns into that count for each round.
        polish: a factor of at most 1 on the residual that is enough. The cost is flat near an optimum, so the controls
            need a smaller residual than it does. To miss that is no failure.
        knows_an_optimum: whether another start has found the `known_optimum`. Near that the code is `DUPLICATE`.
        trial: an earlier count at which a first-order method gives up, unless it is well on its way.
    """

    warm: Bool[Array, ""]
    last: Int[Array, ""]
    polish: Scalar
    knows_an_optimum: Bool[Array, ""]
    known_optimum: Float[Array, "intervals columns"]
    trial: Int[Array, ""] | None = None

    @classmethod
    def cold(cls, start: Iterate, last: int | Array) -> "Effort":
        """Return the effort for a start from which nothing is known, and which needs no polish."""
        xp = namespace(start.residual)
        no = xp.asarray(False)
        return cls(no, xp.asarray(last), xp.ones_like(start.residual), no, start.decisions)


class NlpSolver(Protocol):
    """A method that finds a local minimum of an NLP. `candidates.setup.choose_strategy` picks among them."""

    def run(self, nlp: Nlp, start: Iterate, effort: Effort, /) -> Iterate:
        """Minimise from `start`, and add to its count of iterations and its history."""

    def expect(self, nlp: Nlp, start: Iterate, effort: Effort, /) -> None:
        """Start to compile for arguments of these shapes, and do not wait."""
