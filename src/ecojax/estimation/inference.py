"""The best fit, with all that its profiles and its residuals say of it."""

import dataclasses
import functools
from collections.abc import Collection, Sequence

import numpy as np
from scipy import special

from ecojax.core import progress
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.estimation.coordinates import present_values
from ecojax.estimation.likelihood import Likelihood
from ecojax.estimation.prediction import Accuracy, Predictor
from ecojax.estimation.profiles import FLAT, Side, linear, profile
from ecojax.estimation.scatter import Scatter, residuals_of
from ecojax.estimation.scoring import gain_in_sight
from ecojax.estimation.search import SAME_FIT, Target, search
from ecojax.estimation.series import Series
from ecojax.runtime.kernels import remembered
from ecojax.steady.dependence import without_counters
from ecojax.systems.choose import is_age_structured

CONFIDENCE = 0.95
_RESTARTS = 4
# More age cells must move no prediction by more than these shares of both the largest one and the largest residual.
_OF_A_PREDICTION, _OF_THE_NOISE = 1e-5, 0.01
# Durbin and Watson's statistic is about 2 for independent residuals, and far less for those of a running total.
_RUNS_OF_A_TOTAL, _FEWEST_TOTALS = 1.4, 8
# Residuals no larger come from rounding to whole numbers.
_ROUNDING = 0.5
# Of its greatest move along a ridge, what a name must move to be part of it.
_ON_THE_RIDGE = 0.2
_without_counters = remembered(without_counters)


def _target(predictor: Predictor, is_shared: bool) -> Target:
    arguments = predictor.series, is_shared, predictor.names, predictor.coordinates, present_values(predictor.problem)
    return Target(predictor, Likelihood(*arguments))


def _with_enough_cells(target: Target, z: np.ndarray) -> tuple[Target, np.ndarray, bool]:
    """Double an age model's cells until its predictions stay as they are. Also return whether they did."""
    while finer := target.with_more_cells():
        coarse, fine = (own.predictor.with_slopes(z[None], Accuracy())[0][0] for own in (target, finer))
        allowed = np.maximum(_OF_A_PREDICTION * np.abs(fine), _OF_THE_NOISE * np.abs(fine - target.likelihood.observed))
        if all(np.abs(fine - coarse)[k].max() <= allowed[k].max() for k in target.likelihood.places.values()):
            return target, z, True
        target, z = finer, finer.polished(z)
    return target, z, not is_age_structured(target.predictor.problem)


def _is_a_running_total(series: Series, means: np.ndarray, counters: Collection[str]) -> bool:
    """Return whether these are counts that never fall, and whose errors cannot be independent.

    So it is if they are of a state that only gathers, if their residuals wander, or if they stay level where
    independent errors of that size would have made some fall.
    """
    values, residuals, later = series.values, series.values - means, slice(series.values.size // 2, None)
    are_counts = series.begins is None and series.observation.errors != "lognormal" and (values % 1 == 0).all()
    never_fall = (np.diff(values, prepend=0) >= 0).all() and (np.diff(series.times) > 0).all()
    if not (are_counts and never_fall and values.size >= _FEWEST_TOTALS and (noise := residuals.std()) > _ROUNDING):
        return False
    wander = np.sum(np.diff(residuals) ** 2) < _RUNS_OF_A_TOTAL * np.sum(residuals**2)
    chance_of_no_fall = special.ndtr(np.diff(means[later]) / (2**0.5 * noise)).prod()
    return bool(series.observation.value in counters or wander or chance_of_no_fall < 1 - CONFIDENCE)


@dataclasses.dataclass
class Inference:
    """A fit in the coordinates of the search.

    Attributes:
        is_settled: whether the last round of guesses found no better fit.
        has_enough_cells: false if an age model's predictions still changed with its cells.
        totals: the series that were given as values, and have been fitted as running totals.
    """

    target: Target
    z: np.ndarray
    is_settled: bool = True
    has_enough_cells: bool = True
    totals: Sequence[str] = ()

    @functools.cached_property
    def prediction(self) -> tuple[np.ndarray, np.ndarray]:
        means, slopes = self.target.predictor.with_slopes(self.z[None], Accuracy())
        return means[0], slopes[0]

    @functools.cached_property
    def reading(self) -> tuple[float, np.ndarray, float]:
        """Minus the log-likelihood, the information, and what a further step would gain."""
        reading = self.target.likelihood.read(self.z[None], *(part[None] for part in self.prediction))
        is_sound = np.isfinite(reading.misfit[0])
        gain = gain_in_sight(reading, self.z[None], self.target.box)[0] if is_sound else np.nan
        return float(reading.misfit[0]), reading.information[0], float(gain)

    @functools.cached_property
    def run(self) -> Status:
        """How the model's run at the estimates ends."""
        status = self.target.predictor.status(self.z, Accuracy())
        if status.ok and not np.isfinite(self.reading[0]):
            return Status(int(Code.NOT_A_NUMBER), status.time, 0, ("an observed quantity",))
        return status

    @functools.cached_property
    def scatter(self) -> Scatter:
        likelihood = self.target.likelihood
        has_fitted_scatter = any(part.known is None for part in likelihood.parts)
        return Scatter(residuals_of(likelihood, self.z, *self.prediction), has_fitted_scatter)

    def profiles_of(self, ways: np.ndarray, confidence: float) -> tuple[list[tuple[Side, Side]], float, np.ndarray]:
        with progress.stage("profiles"):
            return profile(self.target, self.z, linear(ways), self.scatter.thresholds(ways, confidence))

    @functools.cached_property
    def _profiles(self) -> tuple[list[tuple[Side, Side]], float, np.ndarray]:
        return self.profiles_of(np.eye(self.z.size), CONFIDENCE)

    def profiles(self, confidence: float = CONFIDENCE) -> list[tuple[Side, Side]]:
        return (self._profiles if confidence == CONFIDENCE else self.profiles_of(np.eye(self.z.size), confidence))[0]

    @functools.cached_property
    def status(self) -> Status:
        if not self.run.ok:
            return self.run
        # Where the information is all but singular, a quadratic foretells gains that the profiles show are not there.
        is_least = self._profiles[1] <= SAME_FIT
        return Status(
            int(Code.NO_MINIMUM if not is_least else Code.CONVERGED if self.has_enough_cells else Code.INACCURATE)
        )

    @functools.cached_property
    def is_open(self) -> np.ndarray:
        """A row for the lower ends of the intervals and one for the upper: whether each is a bound, or infinite."""
        return np.array([[side.is_open for side in pair] for pair in self.profiles()]).T

    @functools.cached_property
    def is_on_a_bound(self) -> np.ndarray:
        """For each name, whether the fit is no worse on a bound, and the data do limit it on the other side."""
        is_flat = np.array([[side.roots.max() < FLAT for side in pair] for pair in self.profiles()]).T
        rests = self.is_open & is_flat & np.isfinite(self.target.predictor.coordinates.bounds)
        return (rests & ~self.is_open[::-1]).any(axis=0)

    @functools.cached_property
    def is_vague(self) -> np.ndarray:
        """For each name, whether its interval runs to a bound or without end, other than just beside an estimate.

        A name that shares a ridge with such a one may have ends only because that has bounds.
        """
        coordinates, widths = self.target.predictor.coordinates, [high.end - low.end for low, high in self.profiles()]
        is_wide = (
            coordinates.is_log & (np.array(widths) > np.log(10)) & ~(self.is_open[0] & (coordinates.bounds[0] == 0))
        )
        has_no_end = self.is_open.any(axis=0) & (is_wide | ~self.is_on_a_bound)
        return has_no_end | (is_wide & has_no_end.any())

    def fixed_combinations(self) -> np.ndarray:
        """Return rows of powers, one for each product of names that stays the same along the likelihood's ridges."""
        is_log = self.target.predictor.coordinates.is_log
        sides = [side for pair, vague in zip(self.profiles(), self.is_vague, strict=True) for side in pair if vague]
        moves = np.array(
            [np.subtract(*side.z[[-1, len(side.z) // 2]]) for side in sides if side.is_open and len(side.z) > 2]
        )
        if not moves.size:
            return np.zeros((0, self.z.size))
        moves /= np.abs(moves).max(axis=1, keepdims=True)
        moving = np.flatnonzero((np.abs(moves) > _ON_THE_RIDGE).any(axis=0) & is_log)
        _, strengths, ways = np.linalg.svd(moves[:, moving])
        rows = np.zeros((moving.size - int(np.sum(strengths > _ON_THE_RIDGE)), self.z.size))
        rows[:, moving] = ways[moving.size - len(rows) :]
        # Gauss and Jordan's elimination leaves as few names in each as it can.
        for k in range(len(rows)):
            j = int(np.argmax(np.abs(rows[k]) > 0.5 * np.abs(rows[k]).max()))
            pivot = rows[k] / rows[k, j]
            rows -= rows[:, [j]] * pivot
            rows[k] = pivot
        return np.where(np.abs(rows - rows.round()) < 0.05, rows.round(), rows.round(2))


def infer(predictor: Predictor, first: np.ndarray, is_shared: bool, starts: int, seed: int) -> Inference:
    """Search, and go on from any better fit that the profiles meet. Running totals are sought if `is_shared`."""
    target, z, is_settled = search(_target(predictor, is_shared), first, starts, seed)
    found, totals = Inference(target, z), []
    if found.run.ok and is_shared:
        means, places, problem = found.prediction[0], target.likelihood.places, untitled(predictor.problem)
        counters = () if is_age_structured(problem) else set(problem.initial) - set(_without_counters(problem))
        totals = [one.label for one in predictor.series if _is_a_running_total(one, means[places[one.label]], counters)]
    if totals:
        series = [one.as_increments() if one.label in totals else one for one in predictor.series]
        target = _target(target.predictor.changed(series=series), is_shared)
        z = target.polished(z)
    target, z, has_enough_cells = _with_enough_cells(target, z) if found.run.ok else (target, z, True)
    for _ in range(_RESTARTS):
        found = Inference(target, z, is_settled, has_enough_cells, totals)
        if found.status != "no_minimum":
            break
        z = target.polished(found._profiles[2])
    return found
