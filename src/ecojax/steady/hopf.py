"""The oscillation that sets in at a Hopf point, and whether it grows gently (Kuznetsov 2004, section 5.4)."""

from typing import NamedTuple

import numpy as np

from ecojax.steady.equilibrium_curve import Family

# Differences of the exact Jacobian, of fourth order. The first row gives a slope, and the second a curvature.
_STEP, _OFFSETS = 1e-3, np.arange(-2, 3)
_WEIGHTS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12 / np.c_[[_STEP, _STEP**2]]
# As a share of the sizes of its terms, a coefficient that cannot be told from 0.
_NOTHING = 1e-7


class Mode(NamedTuple):
    """The frequency, and the right and left eigenvectors in the present states, each relative to its own value."""

    frequency: float
    right: np.ndarray
    left: np.ndarray


def _jacobian(family: Family, z: np.ndarray, present: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """Return that of the present states relative to their values at `z`, where they have moved by `shift` of those."""
    on, moved = np.flatnonzero(present), z.copy()
    moved[on] *= 1 + shift
    return family.jacobian(moved)[np.ix_(on, on)] * z[on] / z[on, None]


def critical_mode(family: Family, z: np.ndarray, present: np.ndarray) -> Mode | None:
    """Return that of the pair of eigenvalues on the axis, unless it is of states that are absent."""
    rates, ways = np.linalg.eig(jacobian := _jacobian(family, z, present))
    if not (turning := np.flatnonzero(np.abs(rates.real) < 1e-4 * rates.imag)).size:
        return None
    k = turning[np.argmin(np.abs(rates.real[turning]))]
    right = ways[:, k] / np.abs(ways[:, k]).max()
    left = np.linalg.svd(jacobian - rates[k] * np.eye(rates.size))[0][:, -1].conj()
    return Mode(rates[k].imag, right, left / (left @ right))


def first_lyapunov_coefficient(family: Family, z: np.ndarray, present: np.ndarray) -> float:
    """Return it as a share of the sizes of its terms. It is negative if the point is supercritical, or NaN."""
    if (mode := critical_mode(family, z, present)) is None:
        return np.nan
    (frequency, q, p), jacobian = mode, _jacobian(family, z, present)
    # The Jacobian's slope and curvature along the real part of the mode, its imaginary part, and their sum.
    ways = q.real, q.imag, q.real + q.imag
    samples = np.array([[_jacobian(family, z, present, _STEP * k * way) for k in _OFFSETS] for way in ways])
    (real, imaginary, _), (rr, ii, both) = np.tensordot(_WEIGHTS, samples, (1, 1))
    slope, bend = real + 1j * imaginary, rr - ii + 1j * (both - rr - ii)
    totals = (family.conserved * family.scales * z[: present.size])[:, present]
    totals *= frequency / (np.abs(totals).max(axis=1, initial=0, keepdims=True) + np.finfo(float).tiny)
    mean = np.linalg.lstsq(np.vstack([jacobian, totals]), np.append(-slope @ q.conj(), np.zeros(len(totals))))[0]
    harmonic = np.linalg.solve(2j * frequency * np.eye(q.size) - jacobian, slope @ q)
    terms = np.array([p @ bend @ q.conj(), 2 * p @ slope @ mean, p @ slope.conj() @ harmonic])
    return float(terms.real.sum() / (np.abs(terms).sum() + frequency))


def criticality(coefficient: float) -> str:
    if np.isnan(coefficient):
        return ""
    return "degenerate" if abs(coefficient) < _NOTHING else "subcritical" if coefficient > 0 else "supercritical"
