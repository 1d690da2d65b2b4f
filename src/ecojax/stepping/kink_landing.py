"""Steps that pass each `abs`, `min` and `max` of a state in a very short time.

A step's error estimate keeps its result accurate across such a kink, but not the derivatives of that result, whose
own rates jump there. Nothing happens at a kink, so a path may rest on one or cross it any number of times.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ecojax.runtime.precision import GOLDEN
from ecojax.stepping.event import AbstractEvent, Flow, Jump, Run, Scalar, Trial, Vector

Gaps = Callable[[Scalar, Vector, Float[Array, " controls"]], Float[Array, " kinks"]]
"""Returns, for each kink, a value that changes its sign there."""
# The step over a kink lasts this share of the span, times the tolerance.
_BRIEF = 0.1
# How much of the way to a kink a step goes: after one that passed it, and after one that fell short.
_RETREAT, _ADVANCE = 0.9, 0.995


class Approach(NamedTuple):
    """The way to a kink that a step has passed.

    Attributes:
        left: how much time remains of that step, or 0 if no kink is ahead.
        longest: the longest that the next step may be.
        usual: the length of that step, with which to go on beyond the kink.
    """

    left: Scalar
    longest: Scalar
    usual: Scalar

    @classmethod
    def none(cls) -> "Approach":
        return cls(*(jnp.asarray(value, dtype=float) for value in (0, np.inf, 0)))


def approach_after(
    flow: Flow, gaps: Gaps, before: Approach, interval: Array, ends: tuple[Array, ...], is_accepted: Array
) -> tuple[Approach, Bool[Array, ""]]:
    """Judge a step from its `ends`, `(t0, y0, t1, y1)`. Return the new approach, and whether the step is too long."""
    t0, y0, t1, y1 = ends
    # Within the tolerance, the side of a kink is a matter of chance. Uneven shares keep the errors from cancelling.
    doubt = flow.rtol * (jnp.abs(y1) + flow.floor) * (1 + np.arange(y1.size) * GOLDEN % 1).astype(y1.dtype)
    points = (t0, y0), (t1, y1), (t1, y1 + doubt)
    first, last, beside = (gaps(flow.inside(t), y, flow.controls(t, y, interval)) for t, y in points)
    first, last, beside, length = jax.lax.stop_gradient((first, last, beside, t1 - t0))
    brief = jax.lax.stop_gradient(jnp.maximum(_BRIEF * flow.rtol * flow.span, 4 * flow.shortest))
    turns = (jnp.sign(first) != jnp.sign(last)) & jnp.isfinite(first - last)
    crosses = turns & (jnp.abs(last - first) > jnp.abs(beside - last))
    is_too_long = crosses.any() & (length > 2 * brief)

    share = first / (first - last)
    back = jnp.min(jnp.where(crosses, _RETREAT * share, 0.5), initial=0.5) * length
    on = jnp.min(jnp.where(share > 1, _ADVANCE * (share - 1), jnp.inf)) * length
    left = jnp.where(is_too_long, length, jnp.where(turns.any(), 0, jnp.maximum(before.left - length, 0)))
    longest = jnp.where(left > 0, jnp.maximum(jnp.where(is_too_long, back, jnp.minimum(on, left)), brief), jnp.inf)
    after = Approach(left, longest, jnp.where(before.left > 0, before.usual, length))
    return jax.tree.map(lambda new, old: jnp.where(is_accepted | is_too_long, new, old), after, before), is_too_long


@dataclasses.dataclass(frozen=True, eq=False)
class KinkEvent(AbstractEvent):
    """Shortens the steps towards each kink. It is never due."""

    gaps: Gaps
    name = "kink"

    def init(self, run: Run) -> Run:
        return run.with_state(self, Approach.none())

    def next_time(self, run: Run, rows: Array | None) -> Scalar:
        return run.t + run.events[self.name].longest

    def inspect(self, trial: Trial, rows: Array | None) -> Trial:
        run, before = trial.run, trial.run.events[self.name]
        ends = run.t, run.y, trial.t, trial.y
        after, is_too_long = approach_after(self.flow, self.gaps, before, run.interval, ends, trial.is_accepted)
        after = jax.tree.map(lambda new, old: jnp.where(trial.is_final, new, old), after, before)
        # Steps that close in on a kink are free. Those that find one are not, so the run still ends.
        budget = run.budget + ((before.left > 0) & (after.left < before.left))
        return trial._replace(
            run=run.with_state(self, after)._replace(budget=budget), is_too_long=trial.is_too_long | is_too_long
        )

    def is_due(self, run: Run) -> Array:
        return jnp.array(False)

    def apply(self, run: Run, rows: Array | None, just_before: Callable[[Run], Run]) -> tuple[Run, Jump]:
        return run, Jump(run.t, 2)
