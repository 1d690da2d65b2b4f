"""Bands for what a fit predicts: for the mean, and for new data with their noise."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from ecojax.core.errors import InputError
from ecojax.estimation.clock import Clock
from ecojax.estimation.draws import ACCURACY
from ecojax.estimation.inference import Inference
from ecojax.estimation.likelihood import Part, is_gaussian, positive, variance
from ecojax.estimation.series import Series, labels_of

_MOST_TIMES, _DENSE = 10_000, 200
# The means within which a count's quantiles are computed.
_COUNTABLE = 1e-9, 1e12


class Outcomes(NamedTuple):
    """For one series, a row for each draw of the estimates: the predictions, and new data about them."""

    means: np.ndarray
    data: np.ndarray


def later(series: Series, clock: Clock, until: np.ndarray) -> tuple[Series, np.ndarray]:
    """Return the series at the times after its last, at its own spacing; and those times as a table has them."""
    if not series.spacing > 0 * series.spacing:
        raise InputError(f"'{series.label}' has one time only, and so no spacing at which to forecast.")
    count = (until - series.last) / series.spacing
    if not 0 < count <= _MOST_TIMES:
        raise InputError(
            f"A forecast must end after the last row of '{series.label}', by at most {_MOST_TIMES} more rows."
        )
    stamps = clock.after(series.last, series.spacing, int(1.1 * count) + 2)
    times = clock.times(stamps)
    if not (rows := np.flatnonzero(times[:-1] <= clock.times(until) + 1e-9 * (times[1] - times[0]))[1:]).size:
        raise InputError(f"A forecast must reach the next row of '{series.label}', {stamps[1]}.")
    ends = rows + series.is_period
    begins = None if series.begins is None else times[ends - 1]
    return dataclasses.replace(series, times=times[ends], begins=begins), stamps[rows]


def densely(series: Series, start: float) -> Series:
    """Return the series at the times at which to draw it. Counts over periods have only their own."""
    if series.begins is None:
        return dataclasses.replace(series, times=np.linspace(start, series.times[-1], _DENSE))
    first = np.unique(series.times, return_index=True)[1]
    return dataclasses.replace(series, times=series.times[first], begins=series.begins[first])


def _scatters(found: Inference, part: Part, z: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return a column with the part's scatter for each draw."""
    likelihood, best = found.target.likelihood, positive(part.errors, found.prediction[0][None, part.rows])
    at_estimates = likelihood.scatter(part, found.z[None], best)
    # What the residuals were found to have is a multiple of the scatter at the estimates.
    if found.scatter.findings or part.known is not None:
        return at_estimates
    if is_gaussian(part.errors) and part.is_concentrated:
        freedom = part.rows.size * found.scatter.freedom / found.scatter.count
        return at_estimates * np.sqrt(part.rows.size / random.chisquare(freedom, (len(z), 1)))
    return likelihood.scatter(part, z, positive(part.errors, found.target.predictor.means(z, ACCURACY)[:, part.rows]))


@np.errstate(all="ignore")
def outcomes(
    found: Inference, series: Sequence[Series], z: np.ndarray, random: np.random.Generator, as_totals: bool = False
) -> list[Outcomes]:
    """Return them for each series, which is one of those fitted, at other times. A draw that fails there is refused.

    The new data of a running total are its increments, or `as_totals` what it goes on to reach.
    """
    likelihood, means = found.target.likelihood, found.target.predictor.changed(series=series).means(z, ACCURACY)
    if failed := int((~np.isfinite(means)).any(axis=1).sum()):
        raise InputError(
            f"The model cannot be run to the last time for {failed} of {len(z)} values that the data allow. Forecast "
            "for a shorter time, or give narrower bounds."
        )
    scatters, results = [_scatters(found, part, z, random) for part in likelihood.parts], []
    for number, (one, place) in enumerate(zip(series, labels_of(series).values(), strict=True)):
        part, scatter = likelihood.parts[k := likelihood.part_of[one.label]], scatters[k]
        own = positive(part.errors, means[:, place])
        variances = variance(part.errors, own, scatter) * found.scatter.factors(np.array(number), own, random)
        # One rank for all times makes a smooth band. A total needs each increment's own.
        ranks = stats.qmc.LatinHypercube(1 if one.total is None else own.shape[1], rng=random).random(len(z))
        if is_gaussian(part.errors):
            noise = np.sqrt(variances) * stats.norm.ppf(ranks)
            data = own + noise if part.errors == "normal" else own * np.exp(noise)
            data = data.round() if (part.observed % 1 == 0).all() else data
        else:
            # A negative binomial has any variance from the Poisson's upwards.
            counted, share = np.clip(own, *_COUNTABLE), np.minimum(own / variances, 1 - 1e-4)
            data = stats.nbinom.ppf(ranks, counted * share / (1 - share), share) * np.maximum(own / counted, 1)
        data = data.cumsum(axis=1) if as_totals and one.total is not None else data
        # What has never been seen below 0, and is not predicted there, is a count or an amount.
        data = np.maximum(data, 0) if part.observed.min() >= 0 and own.min() >= -1e-6 * own.max() else data
        results.append(Outcomes(own, data + (one.total or 0) * as_totals))
    return results


def limits(values: np.ndarray, confidence: float) -> np.ndarray:
    """Return the lower limit, the median and the upper limit of each column. Whole numbers stay whole."""
    return np.quantile(values, [(1 - confidence) / 2, 0.5, (1 + confidence) / 2], axis=0, method="inverted_cdf")
