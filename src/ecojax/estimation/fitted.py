"""The result of `fit`."""

import dataclasses
import functools
import importlib.util
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.named import Named
from ecojax.core.observation import as_priors
from ecojax.core.problem import Problem
from ecojax.core.status import Status
from ecojax.core.tabular import Tabular
from ecojax.estimation import bands, summary
from ecojax.estimation.clock import Clock
from ecojax.estimation.coordinates import known_values
from ecojax.estimation.derived import Derived, derive
from ecojax.estimation.draws import draws
from ecojax.estimation.forecast import Forecast
from ecojax.estimation.inference import CONFIDENCE, Inference
from ecojax.estimation.posterior import Posterior
from ecojax.estimation.stored import SavedFit
from ecojax.plots.look import FitPanel, Look
from ecojax.runtime import devices
from ecojax.simulation.figures import Log, Size, look_of, with_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CORRELATED = 10
_DRAWS_FOR_A_FIGURE, _DRAWS_FOR_A_FORECAST, _DRAWS_SAVED = 1024, 2048, 4096


def _level(confidence: float) -> float:
    return require_between("confidence", confidence, 0.5, 0.9999)


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Tabular):
    """What `fit` returns. Pass it to `sweep`, `solve_robust` or `compare` as `vary`, to carry its uncertainty on.

    Attributes:
        status: `"converged"`, or why not.
        estimates: the fitted values, by name.
        problem: the problem with those values, ready for `solve`.
        unidentified: the names whose intervals run to a bound, or without end.
        combinations: products of those names that the data do fix, each with its `estimate` and `interval`.
        on_bounds: the names whose estimates lie on a bound.
        notes: those findings in sentences, with any scatter that the errors do not describe.
        deviance: how far the model is from the data. For normal errors it is the sum of squares.
        dispersion: for negative binomial errors, k in the variance mean + mean^2 / k.
        scatter: for each column, the standard deviation of its errors or of their logarithms, or its k.
        log_likelihood: at the estimates.
        AIC: Akaike's criterion, which counts each fitted scatter too. Of models of the same data, less is better.
    """

    status: Status
    estimates: Named
    problem: Problem
    unidentified: tuple[str, ...]
    combinations: Mapping[str, Derived]
    on_bounds: tuple[str, ...]
    notes: tuple[str, ...]
    deviance: float
    dispersion: float | None
    scatter: Mapping[str, float]
    log_likelihood: float
    AIC: float
    _found: Inference
    _clock: Clock

    @property
    def _look(self) -> Look:
        look, clock = look_of(self.problem), self._clock
        if clock.origin is None or clock.start:
            return look
        since = f"{clock.unit}s since {str(clock.origin).removesuffix('T00:00:00')}"
        return dataclasses.replace(look, labels=dict(t=since) | dict(look.labels))

    def _sound(self, what: str) -> Inference:
        if not self.status.ok:
            raise InputError(f"A fit that failed has no {what}. {self.status.message}")
        return self._found

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        return summary.covariance(self._found)

    @property
    def standard_errors(self) -> Named:
        """From the curvature at the estimates; infinite for a name that has none. `intervals` is the better guide."""
        errors = self._found.target.predictor.coordinates.slopes(self._found.z) * np.sqrt(np.diag(self._covariance))
        return Named(zip(self.estimates, errors.tolist(), strict=True))

    @property
    def correlations(self) -> Any:
        """The correlations of the estimates, as a data frame."""
        import pandas as pd

        sizes = np.sqrt(np.diag(self._covariance))
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)
        return pd.DataFrame(self._covariance / np.outer(sizes, sizes), list(self.estimates), list(self.estimates))

    @devices.on_cpu()
    def intervals(self, confidence: float = 0.95) -> Named:
        """`(low, high)` by name, from the profile likelihood. An end that the data do not limit is the bound there."""
        ends = summary.intervals(self._found, _level(confidence))
        return Named(zip(self.estimates, map(tuple, ends.T.tolist()), strict=True))

    @devices.on_cpu()
    def derive(self, *formulas: str, confidence: float = 0.95) -> dict[str, Derived]:
        """The `estimate` and `interval` of each formula in the parameters, the initial values and `R0`."""
        return derive(self._sound("intervals"), self.problem, formulas, _level(confidence)) if formulas else {}

    def _draws(self, count: int, seed: int, posterior: Posterior | None = None) -> np.ndarray:
        found = self._sound("uncertainty to sample")
        if posterior is not None:
            return posterior._z.reshape(-1, found.z.size)[posterior._rows(count, seed)]
        return draws(found, require_count("count", count, most=10**8), require_count("seed", seed, 0))

    @devices.on_cpu()
    def sample(self, count: int, *, seed: int = 0) -> Any:
        """A data frame of plausible values, which follow the likelihood. Beyond 16384 they repeat."""
        import pandas as pd

        coordinates = self._sound("uncertainty to sample").target.predictor.coordinates
        has_no_end = self._found.is_open & (
            (coordinates.bounds == 0) & coordinates.is_log | np.isinf(coordinates.bounds)
        )
        if names := np.array(list(self.estimates))[has_no_end.all(axis=0)].tolist():
            raise InputError(
                f"The data leave {', '.join(names)} undetermined, with no range to sample. Fix one, or give bounds."
            )
        return pd.DataFrame(coordinates.values(self._draws(count, seed)), columns=list(self.estimates))

    @devices.on_cpu()
    def forecast(
        self, until: object, *, confidence: float = 0.95, posterior: Posterior | None = None, seed: int = 0
    ) -> Forecast:
        """Bands for the data to come, at their spacing, up to a time or a date. The controls are those of the fit.

        Args:
            until: the last time, as the table would have it.
            confidence: the share of new data that a band should hold.
            posterior: draws to use in place of those from the likelihood.
            seed: the random seed of the draws and of the noise.
        """
        found, level = self._sound("forecast"), _level(confidence)
        end = self._clock.stamp("the end of the forecast", until)
        series, stamps = zip(
            *(bands.later(one, self._clock, end) for one in found.target.predictor.series), strict=True
        )
        z = self._draws(_DRAWS_FOR_A_FORECAST, seed, posterior)
        time, first = np.unique(np.concatenate([one.times for one in series]), return_index=True)
        limits = {}
        outcomes = bands.outcomes(found, series, z, np.random.default_rng(seed), as_totals=True)
        for one, (_, data) in zip(series, outcomes, strict=True):
            band = np.full((3, time.size), np.nan)
            band[:, np.searchsorted(time, one.times)] = bands.limits(data, level)
            limits[one.label] = Named(zip(("lower", "median", "upper"), band, strict=True))
        dates = None if self._clock.origin is None else np.concatenate(stamps)[first]
        return Forecast(time, dates, limits, self._panels, self._look)

    @devices.on_cpu()
    def posterior(
        self, priors: Mapping[str, str] | None = None, *, chains: int = 4, draws: int = 1000, seed: int = 0
    ) -> Posterior:
        """Sample the posterior with the No-U-Turn Sampler. It needs the extra `posterior`.

        Args:
            priors: a distribution for each name, such as `"lognormal(0, 1)"`. By default they are the problem's own.
            chains: how many chains to run.
            draws: from each chain, after its warm-up.
            seed: the random seed.
        """
        if importlib.util.find_spec("blackjax") is None:
            raise InputError('A posterior needs BlackJAX. In your clone of ecojax, run: pip install ".[posterior]"')
        from ecojax.estimation.nuts import sample

        found, names = self._sound("posterior"), tuple(self.estimates)
        counts = require_count("chains", chains, 2, 1000), require_count("draws", draws, 20, 10**6)
        run = sample(
            found,
            dict(as_priors(self.problem.priors if priors is None else priors)),
            *counts,
            require_count("seed", seed, 0),
        )
        values = np.moveaxis(found.target.predictor.coordinates.values(run.z), 2, 0)
        notes = [f"With no prior of their own, {', '.join(run.without_prior)} have a flat one."] * bool(
            run.without_prior
        )
        notes += [f"The posterior takes the errors as given, although {finding}." for finding in found.scatter.findings]
        all_draws = Named(dict(zip(names, values, strict=True)) | vars(run.scatters))
        return Posterior(all_draws, int(run.diverged.sum()), tuple(notes), names, run.z)

    @devices.on_cpu()
    def _panels(self) -> list[FitPanel]:
        return summary.panels(self._found, self._draws(_DRAWS_FOR_A_FIGURE, 0) if self.status.ok else None)

    def save(
        self, path: str | os.PathLike[str], *, posterior: Posterior | None = None, overwrite: bool = False
    ) -> None:
        """Write the estimates, the figure's numbers and 4096 draws, from any `posterior`, as JSON for `open_fit`."""
        values = (posterior or self).sample(_DRAWS_SAVED).to_dict("list")
        words = [part for part in self._parts(correlations=False) if isinstance(part, str)]
        words += ["Its draws are from the posterior."] * (posterior is not None)
        table, look = self.to_pandas().to_dict("list"), self._look
        fixed = {k: v for k, v in known_values(self.problem, only_of_the_states=True).items() if k not in values}
        SavedFit(self.estimates, table, words, values, self._panels(), look, fixed)._save(path, overwrite)

    def to_pandas(self) -> Any:
        """One row for each estimate."""
        import pandas as pd

        low, high = np.transpose(list(vars(self.intervals()).values()))
        table = pd.DataFrame({"estimate": vars(self.estimates), "standard error": vars(self.standard_errors)})
        return table.assign(**{"2.5%": low, "97.5%": high}).rename_axis("name")

    def plot(self, *, log: Log = None, size: Size = None) -> "Figure":
        """Draw each column with its fit and bands, above its residuals. `log` names columns, as in `Solution.plot`."""
        from ecojax.plots.fits import draw_fit

        return draw_fit(self._panels(), with_choices(self._look, size, log, self._found.target.likelihood.places))

    @devices.on_cpu()
    def plot_profiles(self, *, size: Size = None) -> "Figure":
        """Draw how the likelihood falls away from each estimate, and the level at which its interval ends."""
        from ecojax.plots.fits import draw_profiles

        found = self._sound("profiles")
        levels = found.scatter.thresholds(np.eye(found.z.size), CONFIDENCE) / 2
        return draw_profiles(summary.profile_curves(found), levels, with_choices(self._look, size, None, ()))

    def plot_residuals(self, *, size: Size = None) -> "Figure":
        """Draw the residuals against the time, against the predictions, and against a normal distribution."""
        from ecojax.plots.fits import draw_residuals

        return draw_residuals(summary.panels(self._sound("residuals"), None), with_choices(self._look, size, None, ()))

    def _parts(self, correlations: bool = True) -> list[Any]:
        figures = f"deviance {self.deviance:.6g}; log-likelihood {self.log_likelihood:.6g}; AIC {self.AIC:.6g}"
        parts: list[Any] = [f"Fit: {self.status}; {figures}"] + [self.status.message] * (not self.status.ok)
        parts += [f"Dispersion k = {self.dispersion:.4g}"] if self.dispersion else []
        parts += [self.to_pandas()]
        if correlations and 1 < len(self.estimates) <= _MOST_CORRELATED:
            parts += ["Correlations", self.correlations.round(3)]
        return [*parts, *self.notes]
