"""The log-likelihood of the data, given what a model predicts for them. Every method of estimation reads this one."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.core.observation import Errors
from ecojax.estimation.coordinates import Coordinates
from ecojax.estimation.series import Series, labels_of
from ecojax.runtime.precision import finest_rtol

_LEAST_MEAN = 1e-30
# The logarithms of the least and the greatest k of a negative binomial. The greatest is a Poisson in all but name.
_LOG_K, _HALVINGS = (-5.0, 14.0), 12


def is_gaussian(errors: Errors) -> bool:
    return errors in ("normal", "lognormal")


def positive(errors: Errors, means: Any, xp: ModuleType = np) -> Any:
    return means if errors == "normal" else xp.maximum(means, _LEAST_MEAN)


def _gaps(errors: Errors, observed: Any, means: Any, xp: ModuleType = np) -> Any:
    """Return the data less the means. For log-normal errors it is their logarithms that are subtracted."""
    return xp.log(observed / means) if errors == "lognormal" else observed - means


def variance(errors: Errors, means: np.ndarray, scatter: Any) -> np.ndarray:
    """Return that of the data, or for log-normal errors that of their logarithms."""
    if is_gaussian(errors):
        return scatter**2 + 0 * means
    return means if errors == "poisson" else means + means**2 / scatter


def log_density(errors: Errors, observed: Any, means: Any, scatter: Any, xp: ModuleType = np) -> Any:
    log_gamma = (scipy.special if xp is np else jax.scipy.special).gammaln
    if is_gaussian(errors):
        density = -((_gaps(errors, observed, means, xp) / scatter) ** 2) / 2 - xp.log(scatter * (2 * np.pi) ** 0.5)
        return density - xp.log(observed) if errors == "lognormal" else density
    common = observed * xp.log(means) - log_gamma(observed + 1)
    if errors == "poisson":
        return common - means
    ways = log_gamma(observed + scatter) - log_gamma(scatter)
    return common + ways - observed * xp.log(scatter + means) - scatter * xp.log1p(means / scatter)


def _score_of_scatter(errors: Errors, observed: np.ndarray, means: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return the derivative of the log-density in the logarithm of the scatter."""
    if is_gaussian(errors):
        return (_gaps(errors, observed, means) / scatter) ** 2 - 1
    ways = scipy.special.digamma(observed + scatter) - scipy.special.digamma(scatter)
    return scatter * (ways - np.log1p(means / scatter) + (means - observed) / (scatter + means))


def deviance_residuals(errors: Errors, observed: np.ndarray, means: np.ndarray, scatter: float) -> np.ndarray:
    """Return residuals whose squares sum to the deviance. Gaussian ones are not divided by their scatter."""
    if is_gaussian(errors):
        return _gaps(errors, observed, means)
    best, own = (log_density(errors, observed, mean, scatter) for mean in (positive(errors, observed), means))
    return np.sign(observed - means) * np.sqrt(2 * np.maximum(best - own, 0))


class Part(NamedTuple):
    """The observations that share their errors and their scatter.

    Attributes:
        rows: their places among all observations.
        coordinate: that of the scatter, if it is among the estimated names.
        known: the scatter, if it is neither such a name nor to be fitted to each prediction.
    """

    errors: Errors
    rows: np.ndarray
    observed: np.ndarray
    coordinate: int | None
    known: float | None

    @property
    def is_concentrated(self) -> bool:
        return self.coordinate is None and self.known is None

    def best_scatter(self, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the most likely one for each row of means, as a column."""
        if is_gaussian(self.errors):
            squares = weights * _gaps(self.errors, self.observed, means) ** 2
            # Exact data still differ from a prediction by the integrator's error.
            size = np.mean(self.observed**2) or 1.0 if self.errors == "normal" else 1.0
            floor = size * max(1e-7, 10 * finest_rtol()) ** 2
            return np.sqrt(squares.sum(axis=1) / np.maximum(weights.sum(axis=1), 1) + floor)[:, None]

        def score(log_k: np.ndarray) -> np.ndarray:
            scores = _score_of_scatter(self.errors, self.observed, means, np.exp(log_k))
            return (weights * scores).sum(axis=1, keepdims=True)

        low, width = np.full((len(means), 1), _LOG_K[0]), _LOG_K[1] - _LOG_K[0]
        for _ in range(_HALVINGS):
            width /= 2
            low += width * (score(low + width) > 0)
        first, last = score(low), score(low + width)
        return np.exp(low + width * np.clip(first / np.where(first > last, first - last, np.inf), 0, 1))


class Reading(NamedTuple):
    """For each row of coordinates: minus the log-likelihood, its gradient, and Fisher's information."""

    misfit: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class Likelihood:
    """That of some series, as a function of their predictions and of the coordinates that gave those.

    Args:
        is_shared: whether all series have one scatter.
        values: the problem's own, for a scatter that is named and not estimated.
    """

    def __init__(
        self, series: Sequence[Series], is_shared: bool, names: Sequence[str], coordinates: Coordinates, values: Named
    ) -> None:
        self.coordinates, self.places = coordinates, labels_of(series)
        self.observed = np.concatenate([one.values for one in series])
        members: dict[object, list[Series]] = {}
        for one in series:
            members.setdefault(is_shared or id(one.observation), []).append(one)
        self.parts: list[Part] = []
        self.part_of: dict[str, int] = {}
        for k, own in enumerate(members.values()):
            errors, name = own[0].observation.errors, own[0].observation.scatter
            rows = np.concatenate([np.arange(self.observed.size)[self.places[one.label]] for one in own])
            if name is not None and not (np.ndim(values[name]) == 0 and values[name] > 0):
                raise InputError(f"The scatter '{name}' must be one positive number.")
            known = 1.0 if errors == "poisson" else None if name is None or name in names else float(values[name])
            self.parts.append(
                Part(errors, rows, self.observed[rows], names.index(name) if name in names else None, known)
            )
            self.part_of |= {one.label: k for one in own}

    def scatter(self, part: Part, z: np.ndarray, means: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return a column with the part's scatter for each row of coordinates, and of that part's means."""
        if part.is_concentrated:
            return part.best_scatter(means, np.ones_like(means) if weights is None else weights)
        return (
            np.full((len(z), 1), part.known)
            if part.coordinate is None
            else self.coordinates.values(z)[:, [part.coordinate]]
        )

    @np.errstate(all="ignore")
    def read(
        self, z: np.ndarray, means: np.ndarray, slopes: np.ndarray | None = None, used: np.ndarray | None = None
    ) -> Reading:
        """Read the observations that are `used`, by default all. The misfit is infinite where one has no prediction."""
        used = np.broadcast_to(True if used is None else used, means.shape)
        misfit, gradient, information = np.zeros(len(z)), np.zeros(z.shape), np.zeros((*z.shape, z.shape[1]))
        for part in self.parts:
            errors, observed, weights = part.errors, part.observed, used[:, part.rows]
            own = positive(errors, np.where(weights, means[:, part.rows], 1))
            scatter = self.scatter(part, z, own, weights)
            misfit -= (weights * log_density(errors, observed, own, scatter)).sum(axis=1)
            if slopes is None:
                continue
            # Where a root or a logarithm of 0 has no derivative, the other observations must lead.
            ways = slopes[:, part.rows] / (own[:, :, None] if errors == "lognormal" else 1)
            ways = np.where(np.isfinite(ways) & weights[:, :, None], ways, 0)
            weighted = (ways / variance(errors, own, scatter)[:, :, None]).swapaxes(1, 2)
            gradient -= (weighted @ _gaps(errors, observed, own)[:, :, None])[:, :, 0]
            information += weighted @ ways
            if (j := part.coordinate) is not None:
                scores = weights * _score_of_scatter(errors, observed, own, scatter)
                chain = self.coordinates.slopes(z)[:, j] / scatter[:, 0]
                gradient[:, j] -= chain * scores.sum(axis=1)
                information[:, j, j] += chain**2 * (2 * weights if is_gaussian(errors) else scores**2).sum(axis=1)
        is_sound = np.isfinite(misfit) & np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
        return Reading(np.where(is_sound, misfit, np.inf), gradient, information)
