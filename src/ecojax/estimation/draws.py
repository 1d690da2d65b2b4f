"""Values that follow the likelihood, along its ridges too.

They are drawn about the points of the profiles, weighted by importance, and then moved by Metropolis and Hastings's
rule until each is a draw of its own.
"""

from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from ecojax.core import progress
from ecojax.estimation.inference import CONFIDENCE, Inference
from ecojax.estimation.prediction import Accuracy

ACCURACY = Accuracy(1e-7)
_FEWEST, _MOST = 512, 16384
# Each proposal is a Student's t with so many degrees of freedom, and no wider than this many powers of e.
_TAILS, _WIDEST = 6, 1.5
# The logarithm of the ratio of an interval's two halves, up to which a profile counts as quadratic.
_MOST_SKEW = 0.3
_MOVES_WANTED, _MOST_SWEEPS = 3, 120


def log_prior(found: Inference, z: Any, xp: ModuleType = np) -> Any:
    """Return that of each coordinate: flat in the logarithm of a positive name, and in the value of any other.

    If the data cannot tell a name from 0 it is flat in its value, and if not from infinity then in its reciprocal.
    """
    coordinates, (is_low, is_high) = found.target.predictor.coordinates, found.is_open
    tilt = 1.0 * (is_low & (coordinates.bounds[0] == 0)) - (is_high & np.isinf(coordinates.bounds[1]))
    is_endless = (found.is_open & np.isinf(coordinates.bounds)).any(axis=0)
    return xp.where(coordinates.is_log, tilt * z, np.where(is_endless, -1, 1) * xp.log(xp.cosh(z)))


def _allowance(found: Inference) -> tuple[float, np.ndarray]:
    """Return how draws allow for scatter that the errors do not describe: a flattening, and then a stretch.

    A likelihood that is all but quadratic is stretched to the right covariance (Chandler and Bate 2007). A stretch
    would take draws off a curved ridge, so any other is flattened as far as its most widened name needs.
    """
    scatter, identity = found.scatter, np.eye(found.z.size)
    widenings, moves = scatter.widenings(identity, CONFIDENCE), np.diag(scatter.plain_covariance(identity)) > 0
    below, above = np.abs(np.array([[side.end for side in pair] for pair in found.profiles()]).T - found.z)
    if not scatter.findings or found.is_open.any() or (np.abs(np.log(above / below))[moves] > _MOST_SKEW).any():
        return float(widenings.max()), identity
    plain, wanted = scatter.plain_covariance(identity[moves]), scatter.covariance(identity[moves])
    scales = np.sqrt(widenings[moves] * np.diag(plain) / np.diag(wanted))
    inverse = np.linalg.inv(root := np.linalg.cholesky(plain))
    strengths, ways = np.linalg.eigh(inverse @ (scales[:, None] * wanted * scales) @ inverse.T)
    identity[np.ix_(moves, moves)] = root @ (ways * np.sqrt(np.abs(strengths))) @ ways.T @ inverse
    return 1.0, identity


class _Mixture:
    """Student's t distributions about the estimate and the points of its profiles."""

    def __init__(self, found: Inference, widening: float) -> None:
        sides = [side for pair in found.profiles() for side in pair]
        self.centres = np.concatenate([found.z[None], *(side.z[1:] for side in sides)])
        reading = found.target.read(self.centres, ACCURACY)
        precisions = np.nan_to_num(reading.information) / widening + np.eye(found.z.size) / _WIDEST**2
        # A bound may cut a slope short, and the likelihood then falls faster than its curvature shows.
        precisions += (
            np.nan_to_num(reading.gradient / widening)[:, :, None] ** 2
            * np.eye(found.z.size)
            * _is_at(self.centres, found)
        )
        strengths, ways = np.linalg.eigh(precisions)
        self.roots = ways * np.sqrt(np.maximum(strengths, 1 / _WIDEST**2))[:, None]
        self.log_heights = np.linalg.slogdet(self.roots)[1]
        mass = (
            log_prior(found, self.centres).sum(axis=1)
            - found.scatter.flattened(reading.misfit - found.reading[0], widening)
            - self.log_heights
        )
        self.shares = special.softmax(np.nan_to_num(mass, nan=-np.inf))
        self.shares = 0.7 * self.shares + 0.3 * (np.arange(mass.size) == np.argmax(self.shares))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        which = random.choice(len(self.centres), count, p=self.shares)
        white = random.normal(size=(count, self.centres.shape[1])) / np.sqrt(
            random.gamma(_TAILS / 2, 2 / _TAILS, (count, 1))
        )
        return self.centres[which] + (white[:, None] @ np.linalg.inv(self.roots)[which])[:, 0]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        squares = np.sum(((z - self.centres[:, None]) @ self.roots) ** 2, axis=2)
        each = self.log_heights[:, None] - (_TAILS + z.shape[1]) / 2 * np.log1p(squares / _TAILS)
        return special.logsumexp(each, axis=0, b=self.shares[:, None])


def _is_at(z: np.ndarray, found: Inference) -> np.ndarray:
    return ((z <= found.target.box[0]) | (z >= found.target.box[1]))[:, :, None]


@np.errstate(all="ignore")
def draws(found: Inference, count: int, seed: int) -> np.ndarray:
    """Return rows of coordinates. Beyond some thousands they repeat."""
    random, (widening, stretch), box = np.random.default_rng(seed), _allowance(found), found.target.box
    mixture = _Mixture(found, widening)
    size = int(np.clip(count, _FEWEST, _MOST))

    def log_target(z: np.ndarray) -> np.ndarray:
        inside, density = ((z >= box[0]) & (z <= box[1])).all(axis=1), np.full(len(z), -np.inf)
        if inside.any():
            falls = found.target.misfit(z[inside], ACCURACY) - found.reading[0]
            density[inside] = log_prior(found, z[inside]).sum(axis=1) - found.scatter.flattened(falls, widening)
        return density

    z = np.concatenate([found.z[None], mixture.draw(2 * size, random)])
    density = log_target(z)
    chosen = random.choice(len(z), size, p=special.softmax(density - mixture.log_density(z)))
    z, density, moves = z[chosen], density[chosen], np.zeros(size)
    for sweep in range(_MOST_SWEEPS):
        if sweep % 2:
            # The difference of two other draws has the shape of the likelihood (ter Braak 2006).
            stride = np.exp(random.uniform(-2.5, 0, (size, 1))) * 2.4 / np.sqrt(2 * z.shape[1])
            trial, bias = z + stride * (z[random.permutation(size)] - z[random.permutation(size)]), 0
        else:
            trial = mixture.draw(size, random)
            bias = mixture.log_density(z) - mixture.log_density(trial)
        with progress.stage("drawing values, sweep {}", sweep + 1):
            new = log_target(trial)
        accepted = np.log(random.uniform(size=size)) < new - density + bias
        z[accepted], density[accepted], moves = trial[accepted], new[accepted], moves + accepted
        if np.quantile(moves, 0.05) >= _MOVES_WANTED:
            break
    return np.clip(found.z + (z - found.z) @ stretch.T, *box)[np.arange(count) % size]
