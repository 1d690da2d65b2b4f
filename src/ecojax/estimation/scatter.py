"""Whether the residuals scatter as the chosen errors say, and how much less sure the estimates are if they do not.

Three things are tested: more scatter than the errors allow, scatter that changes with the prediction or the series,
and residuals that follow one another. If one is found, each variance is taken from the residuals themselves (White
1980), and its profile is rescaled to match (Stafford 1996). Otherwise the likelihood stands as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ecojax.estimation.likelihood import Likelihood, deviance_residuals, is_gaussian, positive, variance
from ecojax.runtime.precision import finest_rtol

# The chance of a false alarm in each test. Runs of residuals widen an interval most, so they need more proof.
_ALARM, _ALARM_OF_RUNS = 0.05, 0.01
_FEWEST_RESIDUALS = 8
# The residual of a count says nothing of its variance where the mean is below this.
_LEAST_COUNT = 1.0
_CORRELATIONS = np.tanh(np.linspace(0, 2.5, 26))
_STEEPEST_POWER = 3.0


def _chi_square(freedom: float, alarm: float) -> float:
    return float(special.chdtri(freedom, alarm))


class Residuals(NamedTuple):
    """Those of the best fit, and its slopes, each divided by the standard deviation that the errors give it.

    Attributes:
        deviance: like `pearson`, but nearer to normal for counts.
        series: the number of each one's series.
        telling: whether each says something of its variance.
        is_fixed: whether that variance was given, and not fitted.
    """

    means: np.ndarray
    pearson: np.ndarray
    deviance: np.ndarray
    slopes: np.ndarray
    series: np.ndarray
    telling: np.ndarray
    is_fixed: np.ndarray


def residuals_of(likelihood: Likelihood, z: np.ndarray, means: np.ndarray, slopes: np.ndarray) -> Residuals:
    sizes = [place.stop - place.start for place in likelihood.places.values()]
    (pearson, deviance), (telling, is_fixed) = np.zeros((2, means.size)), np.ones((2, means.size), dtype=bool)
    found = Residuals(means, pearson, deviance, 0 * slopes, np.repeat(range(len(sizes)), sizes), telling, is_fixed)
    for part in likelihood.parts:
        errors, rows, own = part.errors, part.rows, positive(part.errors, means[part.rows])
        scatter = likelihood.scatter(part, z[None], own[None]).item()
        deviation, plain = (
            np.sqrt(variance(errors, own, scatter)),
            deviance_residuals(errors, part.observed, own, scatter),
        )
        found.pearson[rows] = (plain if is_gaussian(errors) else part.observed - own) / deviation
        found.deviance[rows] = plain / scatter if is_gaussian(errors) else plain
        found.slopes[rows] = np.nan_to_num(slopes[rows]) / (deviation * (own if errors == "lognormal" else 1))[:, None]
        # Exact data leave only the integrator's error, which is far below the least scatter.
        is_exact = is_gaussian(errors) and part.is_concentrated and np.mean(found.pearson[rows] ** 2) < 0.5
        found.telling[rows] = (is_gaussian(errors) or own >= _LEAST_COUNT) & (not is_exact)
        found.is_fixed[rows] = part.known is not None
    return found


class Scatter:
    """What the residuals of a fit show.

    Attributes:
        findings: each way in which the errors fail to describe them, in words.
        lost: for each coordinate, whether the data leave it no slope that the others cannot make up for.
    """

    def __init__(self, residuals: Residuals, has_fitted_scatter: bool) -> None:
        self.residuals, self.has_fitted_scatter, self.count = residuals, has_fitted_scatter, residuals.means.size
        lengths = np.linalg.norm(residuals.slopes, axis=0)
        left, strengths, right = np.linalg.svd(
            residuals.slopes / np.where(lengths > 0, lengths, 1), full_matrices=False
        )
        seen = strengths > max(1e-7, 10 * finest_rtol()) * strengths[0]
        self.freedom, self._basis = self.count - int(seen.sum()), left[:, seen]
        self.lost = (np.abs(right[~seen]) > 1e-3).any(axis=0)
        # How each estimate moves with each residual.
        self._weights = (right[seen].T / strengths[seen]) @ self._basis.T / np.where(lengths > 0, lengths, 1)[:, None]
        self._kept = np.maximum(1 - np.sum(self._basis**2, axis=1), 0.01)
        self._telling = residuals.telling & (self._kept > 0.01)
        self.findings: list[str] = []
        self._law, self._correlation = np.zeros(residuals.series.max() + 2), 0.0
        self._law_covariance = np.zeros((self._law.size,) * 2)
        self._shrinkage = 1.0
        if self._telling.sum() >= _FEWEST_RESIDUALS:
            self._test_variances()
            self._test_runs()

    def _design(self, series: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the terms of the logarithm of a variance: one for each series, and the logarithm of the prediction."""
        own = self.residuals
        tops = np.array([np.abs(own.means[own.series == k]).max() or 1.0 for k in range(self._law.size - 1)])
        sizes = np.log(np.abs(means) / tops[series] + 1e-3)
        return np.concatenate(
            [series[..., None] + 0 * sizes[..., None] == np.arange(tops.size), sizes[..., None]], axis=-1
        )

    @np.errstate(over="ignore")
    def _fitted_law(self, design: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, float]:
        """Regress squared residuals as normal data would have them. Return the terms, and twice the misfit."""
        inverse = np.linalg.pinv(design)
        law = inverse @ np.full(squares.size, np.log(squares.mean()))
        for _ in range(40):
            law = law + (step := inverse @ np.minimum(squares * np.exp(-design @ law) - 1, 4 + squares.size / 4)) / 2
            law[-1] = np.clip(law[-1], -_STEEPEST_POWER, _STEEPEST_POWER)
            if np.abs(step).max() < 1e-3:
                break
        return law, float(np.sum(design @ law + squares * np.exp(-design @ law)))

    def _test_variances(self) -> None:
        own, rows = self.residuals, self._telling
        design, squares = self._design(own.series, own.means)[rows], (own.deviance**2 / self._kept)[rows] + 1e-12
        fixed = own.is_fixed[rows]
        if fixed.any() and (excess := squares[fixed].sum()) > _chi_square(fixed.sum(), _ALARM):
            self.findings.append(f"the data have {excess / fixed.sum():.2g} times the variance that the errors allow")
        misfit = self._fitted_law(design, squares)[1]
        gain = squares.size * (np.log(squares.mean()) + 1) - misfit
        if (terms := np.linalg.matrix_rank(design)) > 1 and gain > _chi_square(terms - 1, _ALARM):
            self.findings.append("the scatter changes with the prediction" + " or the series" * bool(terms > 2))
        self._design_seen = design
        if self.findings:
            self._adopt_law()

    def _adopt_law(self) -> None:
        design, squares = self._design_seen, (self.residuals.pearson**2 / self._kept)[self._telling] + 1e-12
        self._law, self._law_covariance = self._fitted_law(design, squares)[0], 2 * np.linalg.pinv(design.T @ design)

    def _test_runs(self) -> None:
        """Fit an autoregression of the first order within each series, by restricted maximum likelihood."""
        own, rows = self.residuals, self._telling
        table = (np.column_stack([self._basis, own.deviance]) / np.sqrt(self.factors(own.series, own.means))[:, None])[
            rows
        ]
        follows, rho = np.append(False, np.diff(own.series[rows]) == 0)[:, None], _CORRELATIONS[:, None, None]
        white = np.where(follows, (table - rho * np.roll(table, 1, axis=0)) / np.sqrt(1 - rho**2), table)
        if (freedom := len(table) - self._basis.shape[1]) < _FEWEST_RESIDUALS:
            return
        logs = 2 * np.log(np.abs(np.diagonal(np.linalg.qr(white, mode="r"), axis1=1, axis2=2)) + 1e-300)
        misfits = freedom * logs[:, -1] + logs[:, :-1].sum(axis=1) + follows.sum() * np.log(1 - _CORRELATIONS**2)
        if misfits[0] - misfits.min() > _chi_square(1, 2 * _ALARM_OF_RUNS):
            # On few data that estimate runs to 1, so it is held near the residuals' own, which the fit has lessened.
            residuals = table[:, -1]
            seen = np.sum(follows[:, 0] * residuals * np.roll(residuals, 1)) / np.sum(residuals**2)
            most = min(seen + 2 * (1 + seen) * (1 - freedom / len(table)), (freedom - 4) / (freedom + 4))
            best = int(np.argmin(np.where(max(most, 0) >= _CORRELATIONS, misfits, np.inf)))
            self._correlation, self._shrinkage = float(_CORRELATIONS[best]), float(np.exp(logs[best, -1] - logs[0, -1]))
            self.findings.append(f"each residual follows the one before, with a correlation of {self._correlation:.2f}")
            self._adopt_law()

    def factors(self, series: np.ndarray, means: np.ndarray, random: np.random.Generator | None = None) -> np.ndarray:
        """Return how many times the variance of the errors the data have, at these predictions.

        With `random`, each row of them has its own draw of how that variance changes.
        """
        law = self._law
        if random is not None:
            law = random.multivariate_normal(law, self._law_covariance, (len(means), 1), check_valid="ignore")
        return self._shrinkage * np.exp(np.sum(self._design(series, means) * law, axis=-1))

    def _correlated(self, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of sums of residuals of variance 1, with a row of weights for each sum."""
        filtered, follows = weights.copy(), np.diff(self.residuals.series) == 0
        for i in np.flatnonzero(follows) if self._correlation else ():
            filtered[:, i + 1] += self._correlation * filtered[:, i]
        return (half := filtered @ weights.T) + half.T - weights @ weights.T

    def plain_covariance(self, ways: np.ndarray) -> np.ndarray:
        """Return that of the linear combinations of the coordinates that are the rows of `ways`, by the errors."""
        weights = ways @ self._weights
        return weights @ weights.T * (self.count / self.freedom if self.has_fitted_scatter else 1)

    def covariance(self, ways: np.ndarray) -> np.ndarray:
        """Return that of those combinations, with the findings allowed for."""
        own, weights = self.residuals, ways @ self._weights
        if not self.findings:
            return self.plain_covariance(ways)
        smooth = self.factors(own.series, own.means)
        squares = (
            smooth if self._correlation else np.where(self._telling, own.pearson**2 / self._kept, np.maximum(smooth, 1))
        )
        return self._correlated(weights * np.sqrt(squares))

    def _freedoms(self, weights: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's degrees of freedom for the variance of each sum of residuals."""
        own = self.residuals
        shares = weights**2 * self.factors(own.series, own.means)
        freedoms = np.nan_to_num(shares.sum(axis=1) ** 2 / np.sum(shares**2, axis=1), nan=self.freedom)
        independent = self.freedom * (1 - self._correlation) / (1 + self._correlation)
        return np.clip(independent if self._correlation else freedoms, 3, max(self.freedom, 3))

    def _squared_quantile(self, confidence: float) -> float:
        tail = (1 + confidence) / 2
        return float(special.stdtrit(self.freedom, tail) if self.has_fitted_scatter else special.ndtri(tail)) ** 2

    @np.errstate(all="ignore")
    def widenings(self, ways: np.ndarray, confidence: float) -> np.ndarray:
        """Return the factor by which the findings raise the square of each combination's half-width."""
        if not self.findings:
            return np.ones(len(ways))
        weights, plain = ways @ self._weights, np.diag(self.plain_covariance(ways))
        squares = (
            np.diag(self.covariance(ways)) / plain * special.stdtrit(self._freedoms(weights), (1 + confidence) / 2) ** 2
        )
        return np.where(plain > 0, squares / self._squared_quantile(confidence), 1)

    def thresholds(self, ways: np.ndarray, confidence: float) -> np.ndarray:
        """Return twice the fall in the log-likelihood at which the interval of each combination ends."""
        squares = self.widenings(ways, confidence) * self._squared_quantile(confidence)
        # With a fitted variance this is the F test, which is exact for a linear model.
        return self.count * np.log1p(squares / self.freedom) if self.has_fitted_scatter else squares

    @np.errstate(all="ignore")
    def flattened(self, falls: np.ndarray, widening: float) -> np.ndarray:
        """Return falls in the log-likelihood as they would be if the data had so many times their variance."""
        if not self.has_fitted_scatter:
            return falls / widening
        return self.count / 2 * np.log1p(np.expm1(2 * np.maximum(falls, 0) / self.count) / widening)
