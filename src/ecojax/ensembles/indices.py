"""Global sensitivity indices from an ensemble's inputs and outputs."""

import numpy as np
from scipy import stats

from ecojax.core.errors import InputError

_RESAMPLES = 999


def require_enough_for_prcc(members: int, names: int, remedy: str = "") -> None:
    if members < names + 3:
        raise InputError(f"PRCC needs at least {names + 3} members that succeeded, not {members}. {remedy}".strip())


def significant(outputs: np.ndarray, error: float) -> np.ndarray:
    """Round outputs to their relative error, so that those which differ by no more are equal.

    An error has a trend in the inputs like any other function of them, and its ranks or variance would look real.
    """
    sizes, unit = np.abs(outputs).astype(float), 4 * max(error, 100 * float(np.finfo(outputs.dtype).eps))
    # The common value of a column must lie in the middle of its bin.
    middle = np.where((median := np.median(sizes, axis=0)) > 0, median, 1)
    with np.errstate(divide="ignore"):
        return np.sign(outputs) * middle * np.exp(unit * np.round(np.log(sizes / middle) / unit))


def prcc(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return partial rank correlations and two-sided p-values: a row for each input, a column for each output."""
    ranks, targets = (stats.rankdata(values, axis=0) - (len(inputs) + 1) / 2 for values in (inputs, outputs))
    rows = []
    for i in range(inputs.shape[1]):
        others, both = np.delete(ranks, i, axis=1), np.column_stack([ranks[:, i], targets])
        left = both - others @ np.linalg.lstsq(others, both)[0]
        sizes = np.linalg.norm(left, axis=0)
        sizes = np.where(sizes > 1e-9 * len(inputs), sizes, np.nan)
        rows.append(np.clip(left[:, 0] @ left[:, 1:] / (sizes[0] * sizes[1:]), -1, 1))
    found, freedom = np.array(rows), len(inputs) - inputs.shape[1] - 1
    with np.errstate(divide="ignore"):
        return found, 2 * stats.t.sf(np.abs(found) * np.sqrt(freedom / (1 - found**2)), freedom)


def is_saltelli(inputs: np.ndarray) -> bool:
    """Return whether the rows are the blocks A and B, then for each column A with that column from B."""
    names = inputs.shape[1]
    first, second, *mixed = inputs.reshape(names + 2, -1, names)
    return np.array_equal(mixed, np.where(np.eye(names, dtype=bool)[:, None], second, first))


def sobol(outputs: np.ndarray, names: int) -> np.ndarray:
    """Return the first-order and the total indices, each laid out as in `prcc`, from a Saltelli design's outputs."""
    blocks = np.moveaxis(outputs.reshape(names + 2, -1, outputs.shape[1]), 2, 1).copy()
    varies = np.where(np.ptp(outputs, axis=0) > 0, 1, np.nan)
    if names == 1:
        return np.ones((2, 1, 1)) * varies
    with np.errstate(all="ignore"):
        found = stats.sobol_indices(func=dict(f_A=blocks[0], f_B=blocks[1], f_AB=blocks[2:]), n=blocks.shape[2])
    return np.reshape([found.first_order, found.total_order], (2, -1, names)).swapaxes(1, 2) * varies


def sobol_limits(outputs: np.ndarray, names: int, confidence: float, seed: int) -> np.ndarray:
    """Return the lower and the upper confidence limits of the Sobol indices, by the bootstrap."""
    blocks, random = outputs.reshape(names + 2, -1, outputs.shape[1]), np.random.default_rng(seed)
    picks = (random.integers(blocks.shape[1], size=blocks.shape[1]) for _ in range(_RESAMPLES))
    resampled = [sobol(blocks[:, rows].reshape(outputs.shape), names) for rows in picks]
    return np.quantile(resampled, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
