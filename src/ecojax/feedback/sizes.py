"""How far the noise moves the states, and how large a control must be to answer it.

A model without its noise may rest at 0, and then shows neither.
"""

import numpy as np
from jaxtyping import Float

from ecojax.simulation.noisy.rules import Tabulated
from ecojax.simulation.noisy.sampling import Sample, follow
from ecojax.simulation.noisy.walk import BLOCK, VALIDATING

# A control's size is sought among the powers of 10 up to this, either way, in so many bisections.
_DECADES, _BISECTIONS = 32.0, 9
_DEVIATIONS = 3


@np.errstate(all="ignore")
def reach_of_the_noise(found: Sample) -> Float[np.ndarray, " states"]:
    """Return how far each state would wander, if what the noise added neither grew nor faded."""
    states = found.kept.states[: found.run.timeline.shown]
    gaps = states - states.mean(axis=2, keepdims=True)
    before, after = gaps[:-1], gaps[1:]
    growth = np.nan_to_num((before * after).sum(axis=2) / (before**2).sum(axis=2), posinf=0, neginf=0)
    return np.asarray(_DEVIATIONS * np.sqrt((after - growth[..., None] * before).var(axis=2).sum(axis=0)))


@np.errstate(all="ignore")
def telling_changes(
    start: Sample, bounds: Float[np.ndarray, "2 controls"], seed: int
) -> Float[np.ndarray, " controls"]:
    """Return the change in each control of a schedule that moves the cost as much as the noise does, or else NaN."""
    table, costs = start.run.rule.table, start.kept.cost[:BLOCK]  # type: ignore[attr-defined]
    ways = np.where(bounds[1] >= -bounds[0], 1, -1)

    def tells(control: int, change: float) -> bool:
        moved = np.clip(table + change * ways * (np.arange(ways.size) == control), *bounds)
        found = follow(start.run._replace(rule=Tabulated(moved)), BLOCK, seed, VALIDATING)
        return not np.mean((found.kept.cost - costs) ** 2) < costs.var()

    def least(control: int) -> float:
        low, high = -_DECADES, _DECADES
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if tells(control, 10**middle) else (middle, high)
        return 10**high if low > -_DECADES and high < _DECADES else np.nan

    return np.array([least(control) for control in range(ways.size)])
