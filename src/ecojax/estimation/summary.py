"""From a fit in the search's coordinates to numbers and sentences in the user's terms."""

from typing import Any

import numpy as np

from ecojax.core.options import option
from ecojax.estimation import bands
from ecojax.estimation.derived import Derived
from ecojax.estimation.draws import ACCURACY
from ecojax.estimation.inference import CONFIDENCE, Inference
from ecojax.estimation.likelihood import deviance_residuals, positive
from ecojax.estimation.series import labels_of
from ecojax.plots.look import FitPanel

# A figure of the profiles goes a little beyond the intervals, through points that these levels add.
_LEVELS_DRAWN = (0.5, 0.8, CONFIDENCE, 0.995)


def covariance(found: Inference) -> np.ndarray:
    """Return that of the coordinates."""
    if not found.run.ok:
        return np.full((found.z.size,) * 2, np.nan)
    matrix, lost = found.scatter.covariance(np.eye(found.z.size)), found.scatter.lost
    matrix[lost, lost] = np.inf
    # A scatter moves no prediction, and has its information from the residuals' size.
    for j in {part.coordinate for part in found.target.likelihood.parts} - {None}:
        matrix[j, j] = 1 / found.reading[1][j, j]
    return matrix


def intervals(found: Inference, confidence: float) -> np.ndarray:
    """Return a row of lower ends, and one of upper."""
    coordinates = found.target.predictor.coordinates
    if not found.run.ok:
        return np.nan * np.ones_like(coordinates.bounds)
    ends, is_open = np.array([[(side.end, side.is_open) for side in pair] for pair in found.profiles(confidence)]).T
    return np.where(is_open, coordinates.bounds, np.clip(coordinates.values(ends), *coordinates.bounds))


def profile_curves(found: Inference) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return for each name some values, and the fall in the log-likelihood at each."""
    predictor, curves = found.target.predictor, {}
    for j, pairs in enumerate(zip(*map(found.profiles, _LEVELS_DRAWN), strict=True)):
        z, roots = (np.concatenate([getattr(side, k) for pair in pairs for side in pair]) for k in ("z", "roots"))
        values, first = np.unique(predictor.coordinates.values(z)[:, j], return_index=True)
        curves[predictor.names[j]] = values, roots[first] ** 2 / 2
    return curves


def _product(names: tuple[str, ...], powers: np.ndarray) -> str:
    def factors(sign: int) -> list[str]:
        return [name + f"^{k:g}" * bool(k != 1) for name, k in zip(names, sign * powers, strict=True) if k > 0]

    return "/".join(["*".join(factors(1)) or "1", *factors(-1)])


def _combinations(found: Inference) -> dict[str, Derived]:
    predictor, powers = found.target.predictor, found.fixed_combinations()
    if not len(powers):
        return {}
    fixed = {}
    for row, pair in zip(powers, found.profiles_of(powers, CONFIDENCE)[0], strict=True):
        if np.count_nonzero(row) > 1 and not any(side.is_open for side in pair):
            offset = row @ np.log(predictor.coordinates.unit)
            estimate, low, high = np.exp(offset + np.array([row @ found.z, pair[0].end, pair[1].end])).tolist()
            fixed[_product(predictor.names, row)] = Derived(estimate, (low, high))
    return fixed


def findings(found: Inference) -> dict[str, Any]:
    """Return the fields of a `Fit` that say what the data leave open, and how well the model meets them."""
    if not found.run.ok:
        numbers = dict.fromkeys(("deviance", "log_likelihood", "AIC"), np.nan)
        return numbers | dict(unidentified=(), combinations={}, on_bounds=(), notes=(), dispersion=None, scatter={})
    likelihood, names = found.target.likelihood, np.array(found.target.predictor.names)
    vague, on_bounds, fixed = names[found.is_vague].tolist(), names[found.is_on_a_bound].tolist(), _combinations(found)
    notes = [f"The data cannot pin down {', '.join(vague)}. Fix one, give bounds, or observe more."] * bool(vague)
    notes += [f"They do fix {k} = {v:.4g}, from {low:.4g} to {high:.4g}." for k, (v, (low, high)) in fixed.items()]
    notes += [f"The estimate of {name} is on its bound." for name in on_bounds]
    notes += [
        f"'{label}' looks like a running total, and is fitted by its increments. If it is none, give it as a value "
        "under [observations]."
        for label in found.totals
    ]
    notes += [f"The intervals allow for this: {'; '.join(own)}." for own in [found.scatter.findings] if own]
    notes += [f"Each round of guesses found a better fit, so there may be another. Give more {option('starts')}."] * (
        not found.is_settled
    )
    deviance, scatters = 0.0, []
    for part in likelihood.parts:
        means = positive(part.errors, found.prediction[0][part.rows])
        scatters.append(likelihood.scatter(part, found.z[None], means[None]).item())
        deviance += float(np.sum(deviance_residuals(part.errors, part.observed, means, scatters[-1]) ** 2))
    errors, misfit = [part.errors for part in likelihood.parts], found.reading[0]
    return dict(
        unidentified=tuple(vague),
        combinations=fixed,
        on_bounds=tuple(on_bounds),
        notes=tuple(notes),
        deviance=deviance,
        dispersion=scatters[errors.index("negative-binomial")] if "negative-binomial" in errors else None,
        scatter={label: scatters[k] for label, k in likelihood.part_of.items() if errors[k] != "poisson"},
        log_likelihood=-misfit,
        AIC=2 * (misfit + names.size + sum(part.is_concentrated for part in likelihood.parts)),
    )


def panels(found: Inference, z: np.ndarray | None) -> list[FitPanel]:
    """Return what a figure shows of each series, with bands if there are draws `z`."""
    predictor, places = found.target.predictor, found.target.likelihood.places
    dense = [bands.densely(one, float(predictor.problem.start)) for one in predictor.series]
    curves = predictor.changed(series=dense).means(found.z[None], ACCURACY)[0]
    residuals = found.scatter.residuals.deviance if found.run.ok else np.nan * found.prediction[0]
    outcomes = [None] * len(dense) if z is None else bands.outcomes(found, dense, z, np.random.default_rng(0))
    shown = []
    for one, drawn, place, outcome in zip(predictor.series, dense, labels_of(dense).values(), outcomes, strict=True):
        band, spread = (
            (np.zeros((0, 0)),) * 2 if outcome is None else (bands.limits(v, CONFIDENCE)[::2] for v in outcome)
        )
        own = one.times, one.values, found.prediction[0][places[one.label]], residuals[places[one.label]]
        shown.append(FitPanel(one.label, one.total, *own, drawn.times, curves[place], band, spread))
    return shown
