"""Intervals from the profile likelihood: how far a quantity can go before the best fit that has it is too poor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecojax.estimation.likelihood import Reading
from ecojax.estimation.prediction import Accuracy
from ecojax.estimation.scoring import minimise
from ecojax.estimation.search import Target

Quantities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For rows of coordinates, a row of values and their gradients. Each is on a scale like that of a coordinate."""
_MOST_POINTS = 60
# The spring that draws a quantity to its goal is this many times stiffer than its profile is on average.
_STIFFNESS = 300
# In the root of twice the fall in log-likelihood: how near an end is near enough, and what is no fall at all.
_NEAR_THE_END = FLAT = 0.03
_ACCURACY = Accuracy(1e-8)


class Side(NamedTuple):
    """One half of a profile, from the estimate outwards.

    Attributes:
        roots: at each of the `values`, the root of twice the fall in the log-likelihood.
        end: the value at which that reaches the threshold; or the furthest that could be reached, if it `is_open`.
    """

    values: np.ndarray
    roots: np.ndarray
    z: np.ndarray
    end: float
    is_open: bool


class _Walk:
    """It seeks one end of one interval by Newton's method, and bisects once it has passed the end."""

    def __init__(self, z: np.ndarray, value: float, sign: int, threshold: float, error: float) -> None:
        self.points, self.sign, self.centre, self.root = [(0.0, 0.0, z)], sign, value, threshold**0.5
        # Distances count from the estimate, outwards.
        self.inner, self.beyond = self.points[0], np.inf
        self.goal = self.step = min(self.root * error / 2, 0.5)
        self.end: float | None = None
        self.is_open, self.has_met_a_jump, self.outer = False, False, z

    @property
    def origin(self) -> np.ndarray:
        """Where to seek the next goal from. No slope leads up a jump in the likelihood, but one leads down it."""
        return self.outer if self.has_met_a_jump else self.inner[2]

    @property
    def stiffness(self) -> float:
        return _STIFFNESS * (self.root / min(self.goal, 1.0)) ** 2

    def take(self, value: float, fall: float, z: np.ndarray) -> None:
        distance, root = self.sign * (value - self.centre), max(2 * fall, 0) ** 0.5
        # The spring's force is the slope of the profile.
        miss, advance = self.goal - distance, distance - self.inner[0]
        slope = self.stiffness * miss / max(root, FLAT)
        wanted = (self.root - root) / slope if slope > 0 else np.inf
        if not advance > 1e-3 * self.step and root < self.root:
            if np.isinf(self.beyond) or self.has_met_a_jump:
                self.end, self.is_open = (self.inner[0], True) if np.isinf(self.beyond) else (self.beyond, False)
            self.has_met_a_jump = True
            return
        self.points.append((distance, root, z))
        if root < self.root:
            self.inner = self.points[-1]
        else:
            self.beyond, self.outer = distance, z
        is_pinched = self.beyond - self.inner[0] < 1e-3 * self.inner[0]
        if is_pinched or (abs(root - self.root) < _NEAR_THE_END and abs(wanted) < 0.1 * distance):
            self.end = distance + (0 if is_pinched else wanted)
            return
        aim = min(distance + wanted, self.inner[0] + 2 * self.step if np.isinf(self.beyond) else np.inf)
        if not self.inner[0] < aim < self.beyond:
            aim = (self.inner[0] + self.beyond) / 2
        self.step = aim - self.inner[0]
        self.goal = aim + np.clip(miss, 0, 0.02 * min(aim, 1.0))

    def side(self) -> Side:
        distances, roots, z = map(np.array, zip(*sorted(self.points, key=lambda point: point[0]), strict=True))
        is_open = self.is_open or (self.end is None and bool(np.isinf(self.beyond)))
        end = self.end if self.end is not None else self.inner[0] if is_open else self.beyond
        return Side(self.centre + self.sign * distances, roots, z, self.centre + self.sign * end, is_open)


def linear(ways: np.ndarray) -> Quantities:
    """Return the combinations of the coordinates that are the rows of `ways`."""
    return lambda z: (z @ ways.T, np.broadcast_to(ways, (len(z), *ways.shape)))


def _advance(target: Target, quantities: Quantities, walks: dict[_Walk, int], least: float) -> tuple[float, np.ndarray]:
    """Take each walk to its next goal. Return the least misfit that was met, and where."""
    which = np.array(list(walks.values()))
    goals, springs = np.array([(walk.centre + walk.sign * walk.goal, walk.stiffness) for walk in walks]).T

    def objective(z: np.ndarray, rows: np.ndarray) -> Reading:
        misfit, gradient, information = target.read(z, _ACCURACY)
        values, ways = (part[np.arange(len(z)), which[rows]] for part in quantities(z))
        pulls, ways = springs[rows] * (values - goals[rows]), np.nan_to_num(ways)
        misfit = np.nan_to_num(misfit + pulls * (values - goals[rows]) / 2, nan=np.inf, posinf=np.inf)
        stiffening = springs[rows, None, None] * ways[:, :, None] * ways[:, None]
        return Reading(misfit, gradient + pulls[:, None] * ways, information + stiffening)

    z, reading = minimise(objective, np.array([walk.origin for walk in walks]), target.box, 60, 1e-4, 1e-7)
    values = quantities(z)[0][np.arange(len(z)), which]
    misfits = np.nan_to_num(reading.misfit - springs * (values - goals) ** 2 / 2, nan=np.inf)
    for walk, value, misfit, own in zip(walks, values, misfits, z, strict=True):
        walk.take(value, misfit - least, own)
    return float(misfits.min()), z[np.argmin(misfits)]


def profile(
    target: Target, z: np.ndarray, quantities: Quantities, thresholds: np.ndarray
) -> tuple[list[tuple[Side, Side]], float, np.ndarray]:
    """Return the two sides of each quantity's profile; and how much better a fit was met on the way, and where."""
    reading, (values, ways) = target.read(z[None], _ACCURACY), (part[0] for part in quantities(z[None]))
    least, covariance = float(reading.misfit[0]), np.linalg.pinv(reading.information[0] + 1e-2 * np.eye(z.size))
    errors = np.sqrt(np.abs(np.sum(ways @ covariance * ways, axis=1)))
    pairs = [[_Walk(z, values[k], sign, thresholds[k], errors[k] or 1) for sign in (-1, 1)] for k in range(len(values))]
    best = least, z
    for _ in range(_MOST_POINTS):
        if not (walks := {walk: k for k, pair in enumerate(pairs) for walk in pair if walk.end is None}):
            break
        best = min(best, _advance(target, quantities, walks, least), key=lambda pair: pair[0])
    return [(low.side(), high.side()) for low, high in pairs], least - best[0], best[1]
