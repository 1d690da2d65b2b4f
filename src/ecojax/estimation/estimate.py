"""Fitting named numbers to observations, by Levenberg-Marquardt with exact derivatives."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import by_array
from ecojax.core.named import Named, stack
from ecojax.core.past import at_rest
from ecojax.core.problem import Problem, revised
from ecojax.core.readings import initial_vector, states_of, values_at
from ecojax.core.roster import named_arrays, shaped
from ecojax.core.stamping import example_arguments, looks_back, untitled
from ecojax.core.status import Code, Status
from ecojax.core.tracing import Stamp
from ecojax.core.values import Frozen
from ecojax.estimation import likelihood
from ecojax.estimation.fitted import Fit, Transform
from ecojax.simulation.choose import dynamics_of
from ecojax.simulation.controls import GivenControls
from ecojax.simulation.kernels import kernel
from ecojax.simulation.precision import finest_rtol, smallest_normal

_STEPS = 200
_DENSE = 400
# Of the starts about the first guess; then, where minima are many, about the best so far.
_SCATTER, _CLOSER_SCATTERS = 0.7, (0.1, 0.02)


class Series(NamedTuple):
    """One observed column. `function(t, x, u, p)` is the quantity, or with `periods` the rate that is counted."""

    label: str
    function: Any
    times: np.ndarray
    values: np.ndarray
    periods: np.ndarray | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shape:
    names: tuple[str, ...]
    quantities: tuple[Frozen, ...]
    errors: str
    stiff: bool


class _Study(NamedTuple):
    """A prediction is the table of all quantities at `times`, read at `ends`, less its reading at `begins`."""

    problem: Problem
    controls: GivenControls
    shape: _Shape
    transform: Transform
    times: Any
    columns: Any
    ends: Any
    begins: Any
    observed: Any
    stamp: Stamp

    def table(self, free: Array, times: Array) -> tuple[Array, Any]:
        problem = self.problem.replace(**dict(zip(self.shape.names, self.transform.bounded(free), strict=True)))
        dynamics = dynamics_of(problem, self.shape.stiff, self.controls)
        # Each observation is from just before any pulse of its time, the last one too.
        stops = jnp.append(times, times[-1]) if problem.pulses else times
        path = dynamics.follow(stops, stops.size - 1, lambda _: dynamics.given_controls, 1e-9)

        def quantities(t: Array, y: Array) -> Array:
            given = t, *dynamics.point(t, y, self.controls.vector(problem, t)), values_at(problem, t)
            return jnp.concatenate(
                [
                    stack(shaped("An observed quantity", f(*given), ()) for f in self.shape.quantities),
                    y[dynamics.size + 1 :],
                ]
            )

        return jax.vmap(quantities)(times, path.values[: times.size]), dynamics.status(
            path.code, path.time, path.subject
        )

    def predict(self, free: Array) -> tuple[Array, Any]:
        table, status = self.table(free, self.times)
        return table[self.ends, self.columns] - jnp.where(self.begins >= 0, table[self.begins, self.columns], 0), status


@kernel
def _minimise(study: _Study, start: Array, dispersion: Array) -> Any:
    errors = study.shape.errors
    unit = jnp.sqrt(jnp.sum(study.observed**2)) + smallest_normal() if errors == "normal" else 1.0

    @jax.jit
    def linearised(free: Array) -> Any:
        def both(free: Array) -> Any:
            mean, status = study.predict(free)
            return mean, (mean, status)

        return jax.jacfwd(both, has_aux=True)(free)

    @jax.custom_jvp
    def predict(free: Array) -> Array:
        return linearised(free)[1][0]

    @predict.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        slopes, (mean, _) = linearised(*primals)
        return mean, jnp.nan_to_num(slopes, posinf=0, neginf=0) @ tangents[0]

    def misfit(free: Array, _: Any) -> Array:
        values = likelihood.residuals(errors, study.observed, predict(free), dispersion) / unit
        return jnp.where(jnp.isfinite(values), values, 1e10)

    tolerance = max(1e-9, finest_rtol())
    solver: optx.AbstractLeastSquaresSolver = optx.LevenbergMarquardt(tolerance, tolerance)
    free = optx.least_squares(misfit, solver, start, max_steps=_STEPS, throw=False).value
    slopes, (mean, status) = linearised(free)
    values, chain = jax.jvp(
        lambda mean: likelihood.residuals(errors, study.observed, mean, dispersion), (mean,), (0 * mean + 1,)
    )
    return free, mean, slopes, values, chain[:, None] * slopes, status


@kernel
def _curves(study: _Study, free: Array, times: Array) -> Array:
    return study.table(free, times)[0]


def _dense_curves(study: _Study, free: np.ndarray, labels: list[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    times = np.linspace(study.times[0], study.times[-1], _DENSE)
    return {name: (times, values) for name, values in zip(labels, _curves(study, free, times).T, strict=False)}


def _call_each_quantity(problem: Problem, shape: _Shape, t: Array) -> list[Array]:
    t, x, u, p = example_arguments(problem, t)
    return [quantity(t, *at_rest(problem, x, u), p) for quantity in shape.quantities]


def _study(problem: Problem, controls: Any, series: list[Series], shape: Any, transform: Transform) -> _Study:
    times = np.unique(
        np.concatenate(
            [
                [problem.start],
                *(s.times for s in series),
                *(s.periods for s in series if s.periods is not None),
            ]
        )
    )
    totals = [Constraint("total", s.function, at_most=0) for s in series if s.periods is not None]
    # A quantity that is observed with a delay must be among the problem's functions, where its lag is found.
    watched = [Constraint("always", s.function, at_most=0) for s in series if looks_back(problem, s.function)]
    bare = revised(
        untitled(problem),
        running_cost=None,
        terminal_cost=None,
        constraints=totals + watched,
        periods=None,
        horizon=np.ptp(times),
    )
    return _Study(
        bare,
        GivenControls(problem, controls),
        shape,
        transform,
        times,
        np.concatenate([np.full(s.times.size, i) for i, s in enumerate(series)]),
        np.concatenate([np.searchsorted(times, s.times) for s in series]),
        np.concatenate(
            [np.full(s.times.size, -1) if s.periods is None else np.searchsorted(times, s.periods) for s in series]
        ),
        np.concatenate([s.values for s in series]),
        Stamp(_call_each_quantity, bare, shape, 0.0),
    )


def _transform(problem: Problem, names: tuple[str, ...], bounds: Mapping[str, Any]) -> tuple[Transform, np.ndarray]:
    groups = problem._groups
    spelt = groups.known("estimated name in bounds:", bounds, by_array(names))
    require_known("estimated name in bounds:", spelt, [*names, *by_array(names)])
    bounds = dict(zip(spelt, bounds.values(), strict=True))
    initial = vars(states_of(problem).named(np.asarray(initial_vector(problem))))
    known = named_arrays(vars(problem.values) | initial, groups)
    values = [known[name] for name in names]
    limits = []
    for name, value in zip(names, values, strict=True):
        if getattr(value, "ndim", None) != 0 or names.count(name) > 1:
            raise InputError(f"'{name}' must be one number, named once, to be estimated.")
        low, high = bounds.get(name, bounds.get(groups.locate(name)[0], (0 if value > 0 else -np.inf, np.inf)))
        if not low < value < high:
            raise InputError(
                f"The first guess of '{name}', {value:g}, must lie strictly between its bounds {low:g} and {high:g}."
            )
        limits.append((low, high, abs(value) or 1.0))
    transform = Transform(*np.array(limits, dtype=float).T)
    return transform, transform.free(np.array(values, dtype=float))


def _misfit(result: Any) -> float:
    return float(np.nan_to_num(np.sum(result[3] ** 2), nan=np.inf))


def _stands_alone(results: list[Any], study: _Study) -> bool:
    """Whether the best is clearly better than all the others, of which there is at least one."""
    best, *others = sorted(map(_misfit, results))
    exact = 1e-12 * (np.sum(study.observed**2) if study.shape.errors == "normal" else study.observed.size)
    return bool(others) and others[0] > 1.001 * best + exact


def estimate(
    problem: Problem,
    series: list[Series],
    names: tuple[str, ...],
    errors: str,
    bounds: Any,
    starts: int,
    seed: int,
    controls: Any,
) -> Fit:
    series = sorted(series, key=lambda s: s.periods is not None)
    names = problem._groups.known("name to estimate", names, problem.values)
    names = tuple(entry for name in names for entry in problem._groups.entries(name))
    transform, first = _transform(problem, names, bounds or {})
    shape = _Shape(names, tuple(Frozen(s.function) for s in series if s.periods is None), errors, False)
    study = _study(problem, controls, series, shape, transform)
    if study.observed.size <= len(names):
        raise InputError(f"{study.observed.size} observations cannot determine {len(names)} numbers and their errors.")
    random = np.random.default_rng(seed)
    guesses = first + random.normal(size=(starts, first.size)) * np.sign(np.arange(starts))[:, None] * _SCATTER
    dispersion = 10.0

    def run(start: np.ndarray) -> Any:
        *numbers, status = _minimise(study, start, np.float64(dispersion))
        # The statistics take differences that float32 cannot resolve.
        return *(np.asarray(part, dtype=float) for part in numbers), status

    found = run(first)
    if found[-1] == "too_many_steps":
        study = study._replace(shape=dataclasses.replace(shape, stiff=True))
        found = run(first)
    results = [found, *map(run, guesses[1:])]
    for scatter in _CLOSER_SCATTERS:
        if _stands_alone(results, study):
            results += map(run, min(results, key=_misfit)[0] + scatter * random.normal(size=guesses.shape))
    found = min(results, key=_misfit)
    if _stands_alone(results, study):
        warnings.warn(
            "Only one start reached the best fit, and others ended at other minima, so a better one may exist. Look at "
            "the figure, and give more starts, narrower bounds or a nearer first guess.",
            stacklevel=3,
        )
    for _ in range(50 if errors == "negative-binomial" and found[-1].ok else 0):
        dispersion, before = likelihood.best_dispersion(study.observed, found[1]), dispersion
        found = run(found[0])
        if abs(dispersion / before - 1) < 1e-4:
            break
    return _conclude(problem, study, series, found, dispersion)


def _conclude(problem: Problem, study: _Study, series: list[Series], found: Any, dispersion: float) -> Fit:
    (free, mean, slopes, residuals, jacobian, status), (names, errors) = (
        found,
        (study.shape.names, study.shape.errors),
    )
    resolution = max(1e-7, finest_rtol())
    count, deviance = residuals.size, float(np.sum(residuals**2))
    covariance, unidentified = np.full((free.size,) * 2, np.nan), np.zeros(free.size, dtype=bool)
    if status.ok and not np.isfinite([deviance, slopes.sum()]).all():
        status = Status(int(Code.NOT_A_NUMBER), status.time, 0, ("an observed quantity",))
    if status.ok:
        weighted = (
            slopes
            / np.sqrt(likelihood.variance(errors, mean if errors == "normal" else np.maximum(mean, 1e-30), dispersion))[
                :, None
            ]
        )
        noise = deviance / (count - free.size) if errors in ("normal", "lognormal") else 1.0
        _, strengths, ways = np.linalg.svd(weighted, full_matrices=False)
        null = strengths <= resolution * strengths[0]
        covariance = noise * (ways[~null].T / strengths[~null] ** 2) @ ways[~null]
        lost = (np.abs(ways[null]) > 1e-3).any(axis=0)
        covariance[lost, lost] = np.inf
        sizes = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):
            unidentified = (
                lost
                | (sizes > 3)
                | (np.abs(covariance / np.outer(sizes, sizes) - np.eye(free.size)) > 0.998).any(axis=0)
            )
        # At a minimum a further Gauss-Newton step gains nothing that the noise would let one see.
        gain = np.sum((jacobian @ np.linalg.lstsq(jacobian, residuals, rcond=resolution)[0]) ** 2)
        exact = resolution**2 * (np.sum(study.observed**2) if errors == "normal" else count)
        status = Status(int(Code.CONVERGED if gain <= 1e-4 * deviance / count + exact else Code.NO_MINIMUM))
    vague = tuple(np.array(names)[unidentified].tolist())
    if vague:
        warnings.warn(
            f"The data cannot pin down {', '.join(vague)}, or tell them apart. Fix one, or observe more.",
            stacklevel=4,
        )
    values = dict(zip(names, np.nan_to_num(study.transform.bounded(free, np)).tolist(), strict=True))
    parts = np.cumsum([s.times.size for s in series])[:-1]
    fitted = {
        s.label: (s.times, s.values, m, r)
        for s, m, r in zip(series, np.split(mean, parts), np.split(residuals, parts), strict=True)
    }
    curves = functools.partial(_dense_curves, study, free, [s.label for s in series if s.periods is None])
    freedom = count - free.size if errors in ("normal", "lognormal") else np.inf
    size = dispersion if errors == "negative-binomial" else None
    return Fit(
        status,
        Named(values),
        problem.replace(**values),
        vague,
        deviance,
        size,
        study.transform,
        free,
        covariance,
        freedom,
        fitted,
        curves,
    )
