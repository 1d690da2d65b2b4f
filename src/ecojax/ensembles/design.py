"""Choosing the members of an ensemble."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ecojax.core.errors import InputError, require_count, require_known
from ecojax.core.options import option
from ecojax.core.problem import Problem
from ecojax.core.values import as_number

MOST_MEMBERS = 10**8
_DEFAULT_SAMPLES = 1024
_SAMPLE_FOR_THE_CENTRE = 2**17


class Members(NamedTuple):
    """The members of an ensemble, with a row of values for each. `shape` is set if they form a grid."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "members names"]
    design: str
    shape: tuple[int, ...] = ()


def corners_of(values: Float[np.ndarray, "members names"]) -> Float[np.ndarray, "2 names"]:
    """Return two rows: the least and the largest value of each varied name."""
    # NumPy takes ten times as long to reduce a few long columns at once.
    return np.array([(column.min(), column.max()) for column in values.T]).T


def centre_of(values: Float[np.ndarray, "members names"]) -> Float[np.ndarray, " names"]:
    """Return the median of each varied name. For a large ensemble it is that of a sample."""
    is_large = len(values) > _SAMPLE_FOR_THE_CENTRE
    rows = np.random.default_rng(0).integers(len(values), size=_SAMPLE_FOR_THE_CENTRE) if is_large else slice(None)
    return np.median(values[rows], axis=0)


def choose_members(problem: Problem, vary: Any, samples: int | None, design: str, seed: int) -> Members:
    require_known("design", [design], ("sobol", "latin", "grid", "saltelli"))
    require_count("seed", seed, 0)
    if hasattr(vary, "sample") and not hasattr(vary, "columns"):
        vary = vary.sample(samples or _DEFAULT_SAMPLES, seed=seed)
    if hasattr(vary, "columns"):
        columns = [as_number(f"The column '{name}'", vary[name].to_numpy(), scalar=False) for name in vary.columns]
        members = Members(tuple(vary.columns), np.column_stack(columns), "table")
    elif not isinstance(vary, Mapping) or not vary:
        raise InputError("Say what to vary: a dict such as dict(alpha=(0.2, 0.4)), a data frame or a fit.")
    elif design == "grid" or not all(isinstance(v, tuple) or hasattr(v, "ppf") for v in vary.values()):
        members = _grid(vary, samples)
    else:
        count = require_count("samples", _DEFAULT_SAMPLES if samples is None else samples, most=MOST_MEMBERS)
        shares = _shares(design, count, len(vary), seed)
        members = Members(
            tuple(vary),
            np.column_stack([_at(*item, shares[:, i]) for i, item in enumerate(vary.items())]),
            design,
        )
    if not members.values.size:
        raise InputError("The ensemble has no members.")
    names = problem._groups.known("name to vary", members.names, [*problem.values, *problem.bounds, "horizon"])
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"'{repeated[0]}' is varied twice.")
    members = members._replace(names=names)
    for extremes in corners_of(members.values):
        problem.replace(**dict(zip(members.names, extremes, strict=True)))
    return members


def _at(name: str, spread: object, shares: np.ndarray) -> np.ndarray:
    """Return the quantiles of a range or a distribution at these shares."""
    if hasattr(spread, "ppf"):
        return as_number(f"The samples of '{name}'", spread.ppf(shares), scalar=False)
    ends = as_number(f"The range of '{name}'", spread, scalar=False)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of '{name}' must be (low, high) with low < high, not {spread}.")
    return ends[0] + shares * (ends[1] - ends[0])


def _shares(design: str, count: int, size: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    if design == "latin":
        return qmc.LatinHypercube(size, rng=seed).random(count)
    if design == "saltelli" and count & (count - 1):
        raise InputError(f"For Sobol indices, {option('samples')} must be a power of 2 such as 1024, not {count}.")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        shares = qmc.Sobol(size * (1 + (design == "saltelli")), rng=seed).random(count).clip(1e-12, 1 - 1e-12)
    if design == "sobol":
        return shares
    first, second = shares[:, :size], shares[:, size:]
    return np.vstack([first, second, *(np.where(np.arange(size) == i, second, first) for i in range(size))])


def _grid(vary: Mapping[str, object], samples: int | None) -> Members:
    count = require_count("samples", 21 if samples is None else samples, most=MOST_MEMBERS)

    def axis(name: str, spread: object) -> np.ndarray:
        if hasattr(spread, "ppf"):
            return _at(name, spread, (np.arange(count) + 0.5) / count)
        if isinstance(spread, tuple):
            return _at(name, spread, np.linspace(0, 1, count))
        return as_number(f"The values of '{name}'", spread, scalar=False).reshape(-1)

    axes = [axis(*item) for item in vary.items()]
    shape = tuple(values.size for values in axes)
    if np.prod(shape, dtype=float) > MOST_MEMBERS:
        raise InputError(
            f"A grid of {' x '.join(map(str, shape))} is too large. "
            f"On a grid, {option('samples')} counts for each name."
        )
    return Members(
        tuple(vary),
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)),
        "grid",
        shape,
    )
