"""Fisher's scoring with Levenberg and Marquardt's damping, within a box, for many starts side by side."""

from collections.abc import Callable

import numpy as np

from ecojax.estimation.likelihood import Reading

Objective = Callable[[np.ndarray, np.ndarray], Reading]
"""It is given some rows of coordinates, and which of the starts they belong to."""
_LONGEST_STEP = 2.0
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e6
# The information of a standard deviation of 10000 keeps a direction that the data say nothing of from drifting.
_RIDGE = 1e-8


def newton_step(reading: Reading, damping: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the step within the `room` below and above, and the gain that a quadratic foretells for it."""
    _, gradient, information = reading
    identity = np.eye(gradient.shape[1])
    diagonal = damping[:, None] * np.diagonal(information, axis1=1, axis2=2) + _RIDGE
    damped, (lower, upper) = information + diagonal[:, :, None] * identity, room
    held = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    step = np.zeros_like(gradient)
    for _ in identity:
        system = np.where(held[:, :, None], identity, damped)
        free = np.linalg.solve(system, np.where(held, step, -gradient)[:, :, None])[:, :, 0]
        step = np.clip(free, lower, upper)
        # Only the coordinate that leaves the room first is held, since the others may then stay inside.
        excess = np.where(held, 0, np.abs(free - step) / (np.abs(free) + _RIDGE))
        if not excess.any():
            break
        held |= (excess == excess.max(axis=1, keepdims=True)) & (excess > 0)
    return step, -np.sum(step * (gradient + (information @ step[:, :, None])[:, :, 0] / 2), axis=1)


def _room(z: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.clip(box[:, None] - z, -_LONGEST_STEP, _LONGEST_STEP)


def gain_in_sight(reading: Reading, z: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return what an undamped step would gain. At a minimum it is next to nothing."""
    return np.abs(newton_step(reading, np.full(len(z), _LEAST_DAMPING), _room(z, box))[1])


@np.errstate(all="ignore")
def minimise(
    objective: Objective, z: np.ndarray, box: np.ndarray, steps: int, tolerance: float, damping: float = 1e-3
) -> tuple[np.ndarray, Reading]:
    """Improve each row until less than `tolerance` is to be gained, and return the rows with their readings."""
    z, dampings = z.copy(), np.full(len(z), damping)
    reading = objective(z, np.arange(len(z)))
    rows = np.flatnonzero(np.isfinite(reading.misfit))
    for _ in range(steps):
        here = Reading(*(part[rows] for part in reading))
        step, gain = newton_step(here, dampings[rows], _room(z[rows], box))
        if (is_small := np.abs(gain) < tolerance).any():
            goes_on = ~is_small | (gain_in_sight(here, z[rows], box) >= tolerance)
            rows, step, gain = rows[goes_on], step[goes_on], gain[goes_on]
        if not rows.size:
            break
        trial = objective(moved := np.clip(z[rows] + step, *box), rows)
        gained = reading.misfit[rows] - trial.misfit
        is_better = gained > 0
        z[rows[is_better]] = moved[is_better]
        for part, new in zip(reading, trial, strict=True):
            part[rows[is_better]] = new[is_better]
        factor = np.where(is_better, np.where(gained > gain / 2, 0.1, np.where(gained > gain / 10, 1, 3)), 10)
        dampings[rows] = np.maximum(factor * dampings[rows], np.where(is_better, _LEAST_DAMPING, 1e-7))
        # So small a step that fails has met the integrator's own error.
        rows = rows[(dampings[rows] < _MOST_DAMPING) & (is_better | (np.abs(gain) >= 10 * tolerance))]
    return z, reading
