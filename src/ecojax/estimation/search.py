"""The search for the greatest likelihood, from guesses that may be orders of magnitude out."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ecojax.core import progress
from ecojax.estimation.likelihood import Likelihood, Reading
from ecojax.estimation.prediction import Accuracy, Predictor
from ecojax.estimation.scoring import minimise

# A guess that needs many more steps than the first one is not worth following.
_ROUGH, _ROUGH_AND_LONG = Accuracy(1e-6, 1500), Accuracy(1e-6)
_GUESSES_FOR_A_START = 64
# In powers of e: the least and the greatest spread of guesses about the first one, and then about the best.
_FAR, _NEAR = (0.2, 6.0), (0.01, 1.5)
# The shares of the data's span that are fitted in turn. Over a short one, a wrong period is not yet out of phase.
_WINDOWS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
_ROUNDS = 3
# In log-likelihood, the difference between two fits that makes them two.
SAME_FIT = 0.01


@dataclasses.dataclass
class Target:
    """A model's predictions, and the likelihood that judges them."""

    predictor: Predictor
    likelihood: Likelihood

    @property
    def box(self) -> np.ndarray:
        return self.predictor.coordinates.box

    def read(self, z: np.ndarray, accuracy: Accuracy, used: np.ndarray | None = None) -> Reading:
        means, slopes = self.predictor.with_slopes(z, accuracy)
        return self.likelihood.read(z, means, slopes, used)

    def misfit(self, z: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        return self.likelihood.read(z, self.predictor.means(z, accuracy)).misfit

    def polished(self, z: np.ndarray) -> np.ndarray:
        return minimise(lambda z, _: self.read(z, Accuracy()), z[None], self.box, 300, 1e-10)[0][0]


class _Found(NamedTuple):
    z: np.ndarray
    misfit: float


def _scattered(
    centre: np.ndarray, box: np.ndarray, spreads: tuple[float, float], count: int, random: np.random.Generator
) -> np.ndarray:
    """Return guesses about a centre, some near and some far. In each, some names move much less than the others."""
    spread = np.exp(random.uniform(np.log(spreads[0]), np.log(spreads[1]), (count, 1))) * random.choice(
        [0.2, 1, 1], (count, centre.size)
    )
    z = centre + spread * random.normal(size=spread.shape)
    inside = random.uniform(np.maximum(box[0], centre - spread), np.minimum(box[1], centre + spread))
    return np.where((z >= box[0]) & (z <= box[1]), z, inside)


def _windows(target: Target) -> list[np.ndarray]:
    """Return which observations are used in each, leaving out those with too few to fit."""
    times, start = np.concatenate([one.times for one in target.predictor.series]), target.predictor.problem.start
    windows = [times <= start + share * (times.max() - start) for share in _WINDOWS[:-1]]
    return [used for used in windows if used.sum() >= 2 * len(target.predictor.names) + 4] + [np.isfinite(times)]


def _round(target: Target, guesses: np.ndarray, starts: int, accuracy: Accuracy) -> _Found:
    """Start from the first of the guesses and from the best: some on all the data, and some on more and more of it."""
    windows, means = _windows(target), target.predictor.means(guesses, accuracy)

    def best(used: np.ndarray, count: int) -> np.ndarray:
        return guesses[np.argsort(target.likelihood.read(guesses, means, used=used).misfit)[:count]]

    def fitted(z: np.ndarray, used: np.ndarray, steps: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        z, reading = minimise(lambda z, _: target.read(z, accuracy, used), z, target.box, steps, tolerance)
        return z, reading.misfit

    growing = guesses[:1]
    for used in windows[:-1]:
        z, misfits = fitted(np.concatenate([growing, best(used, -(-starts // 4))]), used, 12, 0.1)
        growing = z[np.argsort(misfits)[: starts // 2]]
    z, misfits = fitted(np.concatenate([guesses[:1], growing, best(windows[-1], starts // 2)]), windows[-1], 60, 1e-3)
    return _Found(z[np.argmin(misfits)], float(misfits.min()))


def search(target: Target, first: np.ndarray, starts: int, seed: int) -> tuple[np.ndarray, bool]:
    """Return the best coordinates, and whether a further round of guesses about them found nothing better."""
    if starts == 1:
        return target.polished(first), True
    accuracy = _ROUGH if target.predictor.status(first, _ROUGH).ok else _ROUGH_AND_LONG
    random, best = np.random.default_rng(seed), _Found(first, np.inf)
    for number in range(_ROUNDS + 1):
        guesses = _scattered(best.z, target.box, _NEAR if number else _FAR, _GUESSES_FOR_A_START * starts, random)
        with progress.stage("round {} of guesses", number + 1):
            found = _round(target, np.concatenate([best.z[None], guesses]), starts, accuracy)
        is_settled = bool(number) and not found.misfit < best.misfit - SAME_FIT
        best = min(best, found, key=lambda one: one.misfit)
        if is_settled:
            break
    return target.polished(best.z), is_settled
