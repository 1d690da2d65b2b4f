"""The search for the greatest likelihood, from guesses that may be orders of magnitude out."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ecojax.core import progress
from ecojax.core.cells import refined
from ecojax.estimation.likelihood import Likelihood, Reading
from ecojax.estimation.prediction import Accuracy, Predictor
from ecojax.estimation.scoring import minimise
from ecojax.systems.choose import suits_implicit_steps

# A guess that needs many more steps than the best one so far is not worth following.
_QUICK, _ROUGH, _ROUGH_AND_LONG = Accuracy(1e-6, 500), Accuracy(1e-6, 1500), Accuracy(1e-6)
_GUESSES_FOR_A_START = 64
# In powers of e: the least and the greatest spread of guesses about the first one, and then about the best.
_FAR, _NEAR = (0.2, 6.0), (0.01, 1.5)
# In powers of e, how far names may be out together, because the time or the counts are in another unit.
_OTHER_UNIT = 14.0
# The shares of the data's span that are fitted in turn. Over a short one, a wrong period is not yet out of phase.
_WINDOWS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
_ROUNDS, _MOST_CELLS = 3, 3200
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

    def with_more_cells(self) -> "Target | None":
        """Return it with twice the cells, if it is an age model's and can have them."""
        finer = refined(self.predictor.problem, 2 * _MOST_CELLS - 1)
        return None if finer is None else Target(self.predictor.changed(problem=finer), self.likelihood)

    def able_to_run(self, z: np.ndarray) -> "Target":
        """Return it with an implicit solver, or with more age cells, if these coordinates need that."""
        status = self.predictor.status(z, Accuracy())
        if status == "inaccurate" and (finer := self.with_more_cells()):
            return finer.able_to_run(z)
        is_stiff = status == "too_many_steps" and suits_implicit_steps(self.predictor.problem)
        return Target(self.predictor.changed(stiff=True), self.likelihood) if is_stiff else self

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


def _in_other_units(first: np.ndarray, target: Target, count: int, random: np.random.Generator) -> np.ndarray:
    """Return guesses in which all the positive names, or some of them, have moved by one large factor."""
    moves = random.uniform(size=(count, first.size)) < random.choice([0.5, 1], (count, 1))
    shifts = random.uniform(-_OTHER_UNIT, _OTHER_UNIT, (count, 1)) * (moves & target.predictor.coordinates.is_log)
    return np.clip(_scattered(first, target.box, _NEAR, count, random) + shifts, *target.box)


def search(target: Target, first: np.ndarray, starts: int, seed: int) -> tuple[Target, np.ndarray, bool]:
    """Return the target as it can be run, the best coordinates, and whether a further round found nothing better."""
    random, count, able = np.random.default_rng(seed), _GUESSES_FOR_A_START * starts, target.able_to_run(first)
    if starts == 1:
        return able, able.polished(first), True
    others = _in_other_units(first, target, count // 2, random)
    # A first guess that is far out may need an implicit solver, or many steps, where the data do not.
    misfits = np.append(able.misfit(first[None], _ROUGH_AND_LONG), target.misfit(others, _QUICK))
    leader = np.vstack([first, others])[np.argmin(misfits)]
    best = _Found(first, np.inf)
    for number in range(_ROUNDS + 1):
        target = target.able_to_run(leader)
        accuracy = _ROUGH if target.predictor.status(leader, _QUICK).ok else _ROUGH_AND_LONG
        guesses = _scattered(best.z, target.box, _NEAR if number else _FAR, count, random)
        with progress.stage("round {} of guesses", number + 1):
            found = _round(target, np.vstack([best.z, guesses, *others[: count * (not number)]]), starts, accuracy)
        is_settled = bool(number) and not found.misfit < best.misfit - SAME_FIT
        best = min(best, found, key=lambda one: one.misfit)
        leader = best.z
        if is_settled:
            break
    target = target.able_to_run(best.z)
    return target, target.polished(best.z), is_settled
