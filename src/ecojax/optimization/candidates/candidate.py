"""A schedule on one grid with what it leads to, and how two such candidates rank."""

from contextlib import AbstractContextManager
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ecojax.core.status import Code, first_of
from ecojax.optimization import settings
from ecojax.optimization.candidates.event_nodes import Timing
from ecojax.optimization.candidates.replay import FixedSteps, Ramps, Replay, by_fixed_steps
from ecojax.optimization.flow import choose, namespace
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.nlp import Iterate, Nlp
from ecojax.runtime.xla import drafts, workload


class NodeMotion(NamedTuple):
    """How an optimiser has moved the anchors of its grid.

    Attributes:
        is_unsettled: whether some have moved far, or were held back by their move limits.
        may_swap: whether some are pressed against their neighbours, which in the timing `swapped` they have passed.
    """

    is_unsettled: Bool[Array, ""]
    may_swap: Bool[Array, ""]
    swapped: Timing


class Candidate(NamedTuple):
    """A schedule on one grid, and what it leads to.

    Attributes:
        step_error: the relative gap between the fixed steps and the replay, whose `lagrangian` the steps give.
        needs_newton: whether the first-order method has proved too slow.
        is_borrowing: whether the scales, the step and the replay are still those of an earlier optimum.
        is_unoptimised: whether it stands on its replay alone, so that no error of the fixed steps can have misled it.
    """

    nlp: Nlp
    iterate: Iterate
    replay: Replay
    step_error: Scalar
    lagrangian: Scalar
    needs_newton: Bool[Array, ""]
    is_borrowing: Bool[Array, ""]
    is_unoptimised: Bool[Array, ""]
    motion: NodeMotion | None = None

    @property
    def xp(self) -> ModuleType:
        """NumPy if its numbers are known, and `jax.numpy` if they are traced."""
        return namespace(self.step_error)

    def with_iterate(self, **changes: Array) -> "Candidate":
        return self._replace(iterate=self.iterate._replace(**changes))

    def with_nlp(self, **changes: object) -> "Candidate":
        return self._replace(nlp=self.nlp.replace(**changes))

    def fail_if(self, condition: Array, code: Code) -> "Candidate":
        return self.with_iterate(code=self.xp.where(condition, int(code), self.iterate.code))

    def ramps(self, space: DecisionSpace) -> Ramps:
        decisions = self.iterate.decisions
        chosen = space.chosen(decisions[0]) if space.choices.size else None
        return Ramps(*space.ends(decisions, self.nlp.grid.slopes), space.horizon(decisions[0]), chosen)

    def constants(self, space: DecisionSpace) -> Array:
        """Return the chosen constants, then any free horizon."""
        return self.iterate.decisions[0, space.first_chosen :]

    def by_fixed_steps(self) -> FixedSteps:
        return by_fixed_steps(self.nlp, self.iterate.decisions, self.iterate.multipliers, self.replay.values)

    def record_cost(self, costs: Array, index: Array) -> Array:
        """Return `costs` with its own at that index, if it has converged by steps that its replay bears out."""
        is_optimum = self.converged & (self.mismatch < settings.GROSS_MISMATCH)
        return self.xp.where((self.xp.arange(costs.size) == index) & is_optimum, self.replay.cost, costs)

    @property
    def mismatch(self) -> Scalar:
        """The relative error that the fixed steps may have left in its cost."""
        return self.xp.where(self.is_unoptimised, 0, self.step_error)[()]

    @property
    def steps_suffice(self) -> Array:
        return self.mismatch <= settings.MOST_MISMATCH * self.nlp.tolerance

    @property
    def violation(self) -> Scalar:
        return self.replay.violation(self.nlp)

    @property
    def is_feasible(self) -> Array:
        return self.replay.completed & (self.violation <= self.nlp.tolerance)

    @property
    def code(self) -> Array:
        """How the replay failed, or else how the optimiser ended."""
        failures = (~self.replay.completed, self.replay.code), (self.replay.jumped, Code.THRESHOLD)
        return first_of(*failures, otherwise=self.iterate.code)

    @property
    def converged(self) -> Array:
        return self.replay.is_sound & self.iterate.ended(Code.CONVERGED)


def working_on(candidate: Candidate, runs: int) -> AbstractContextManager[None]:
    """Tell the compiler that each call of a kernel is like so many runs over a candidate's grid."""
    if candidate.xp is not np or candidate.nlp.stiff:
        return drafts(False)
    steps = max(int(candidate.nlp.grid.count), 1 / float(candidate.nlp.step))
    return workload(steps * runs / settings.STEPS_FOR_A_DRAFT)


def beats(challenger: Candidate, best: Candidate, by: float = 0.0) -> Array:
    """Return whether a challenger ranks above the best.

    A feasible schedule beats the rest. Then the cheaper wins, `by` this share of the tolerance, and convergence is
    worth one tolerance. Of two that are infeasible, the nearer wins.
    """
    xp, tolerance = best.xp, best.nlp.tolerance

    def standing(candidate: Candidate, handicap: float) -> tuple[Array, Array]:
        replayed = candidate.replay
        feasible = candidate.converged | (candidate.is_feasible & (candidate.mismatch < settings.GROSS_MISMATCH))
        cost = replayed.cost + (handicap - candidate.converged * 1.0) * tolerance * best.nlp.scales.cost
        rank = xp.where(feasible, 0, xp.where(replayed.completed, 1, 2))
        return rank, xp.where(feasible, cost, replayed.violations.max(initial=0.0))

    (rank, score), (best_rank, best_score) = standing(challenger, by), standing(best, 0.0)
    return (rank < best_rank) | ((rank == best_rank) & (score < best_score))


def distinct_costs(costs: Float[Array, " starts"], size: Scalar, tolerance: Scalar) -> Float[Array, " starts"]:
    """Return the costs in order, with NaN for each that is not distinct from the one before."""
    xp = namespace(costs)
    costs = xp.sort(costs)
    gaps = xp.diff(costs, prepend=-np.inf)
    return xp.where(gaps > xp.maximum(settings.DISTINCT, tolerance) * size, costs, np.nan)


def update_incumbent(incumbent: Candidate, *others: Candidate) -> Candidate:
    """Return the cheapest that is feasible, by their replays alone. No answer that it clearly beats is an optimum."""
    for other in others:
        wins = (
            other.is_feasible
            & ~other.is_borrowing
            & (~incumbent.is_feasible | (other.replay.cost < incumbent.replay.cost))
        )
        incumbent = choose(wins, other, incumbent)
    return incumbent
