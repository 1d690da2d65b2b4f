"""Statistics over any number of paths in bounded memory, by steps that agree with their halves."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecojax.core import progress
from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.options import option
from ecojax.core.readings import controls_of, states_of
from ecojax.core.status import Code, Status
from ecojax.runtime import devices
from ecojax.runtime.kernels import kernel
from ecojax.runtime.lanes import each_member
from ecojax.simulation.noisy.walk import BLOCK, JUDGING, Record, Run, block_key, record

PATHS, MOST_PATHS, TOLERANCE = 10_000, 10**8, 1e-3
# So many paths choose the step, whatever number is asked for. So many are kept whole, if they are so few numbers.
PILOT, MOST_KEPT, _MOST_KEPT_NUMBERS = 1024, 10_000, 2**25
# The blocks in one call, and the numbers that they may hold: on a CPU, and on an accelerator.
_BLOCKS, _NUMBERS = (8, 1024), (2**22, 2**27)
_MOST_STEPS = 2**15
# Paths may fail only because their steps were too long, so those are halved so often: in the pilot, and after it.
_PILOT_RETRIES, _RETRIES = 6, 3
# In standard errors, a gap between the fine and the coarse steps that chance does not explain.
_SIGNIFICANT = 4
# A standard deviation, or the mean of a fourth root, may be this many times less accurate than a mean.
_SLACK = 10
_MOST_OF_THE_VARIANCE = 0.5
_EXPLODED, _ROUNDING = 1e20, 1e-14


class Sampling(NamedTuple):
    """How many paths to judge by, from which seed, and the relative error that the steps may leave in a mean."""

    paths: int
    seed: int
    tolerance: float

    @classmethod
    def of(cls, paths: int | None, seed: int | None, tolerance: float | None) -> "Sampling":
        """Check a user's options, and fill in the defaults."""
        return cls(
            require_count("paths", PATHS if paths is None else paths, 2, MOST_PATHS),
            require_count("seed", seed or 0, 0, 2**24),
            require_between("tolerance", TOLERANCE if tolerance is None else tolerance, 1e-8, 0.1),
        )


def require_no_sampling(**options: object) -> None:
    """Refuse the options that only a model with noise has."""
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"{option(name)} is for a model with noise, and this one has none.")


class Moments(NamedTuple):
    """Of some paths: their number, their mean, and the sum of their squared distances from it.

    The first axis has the fine paths; their gaps to the coarse ones; the gaps in their squared distances; and those
    in their fourth roots, which tell a small population from one that has died out.
    """

    paths: int
    mean: np.ndarray
    squares: np.ndarray

    def joined(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of paths (Chan, Golub and LeVeque 1979)."""
        paths, gap = self.paths + other.paths, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.paths * other.paths / paths)
        return Moments(paths, self.mean + gap * (other.paths / paths), squares)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.squares / max(self.paths - 1, 1))

    def excess(self, k: int) -> np.ndarray:
        """Return how far one of the means is from 0, beyond what chance explains."""
        return np.maximum(np.abs(self.mean[k]) - _SIGNIFICANT * self.sd[k] / math.sqrt(self.paths), 0)


@functools.partial(kernel, batched=True, wide=True)
def _blocks(run: Run, seed: Array, stream: Array, blocks: Array, paths: Array) -> tuple[Record[Any], ...]:
    """Return for each block the means and the squares of its `Moments`, and its fine paths."""

    def summarise(block: Array) -> tuple[Record[Array], ...]:
        counts = block * BLOCK + jnp.arange(BLOCK) < paths

        def mean(values: Array) -> Array:
            return jnp.sum(jnp.where(counts, values, 0), axis=-1, keepdims=True) / jnp.maximum(counts.sum(), 1)

        def moments(both: Array) -> tuple[Array, Array, Array]:
            fine, coarse = both - mean(both[0])
            roots = jnp.sqrt(jnp.sqrt(jnp.maximum(both, 0) + _ROUNDING * mean(jnp.abs(both[0])).max(initial=0)))
            parts = jnp.stack([both[0], fine - coarse, fine**2 - coarse**2, roots[0] - roots[1]])
            return mean(parts)[..., 0], mean((parts - mean(parts)) ** 2)[..., 0] * counts.sum(), both[0]

        found = zip(*map(moments, record(run, block_key(seed, stream, block))), strict=True)
        return tuple(Record(*parts) for parts in found)

    return each_member(summarise, blocks)


class Sample(NamedTuple):
    """What some paths of a run have done.

    Attributes:
        kept: the first paths, along the last axis of each field.
    """

    run: Run
    moments: Record[Moments]
    kept: Record[np.ndarray]

    @property
    def cost(self) -> float:
        return float(self.moments.cost.mean[0])

    @property
    def standard_error(self) -> float:
        cost = self.moments.cost
        return float(cost.sd[0] / math.sqrt(cost.paths))

    @property
    def cost_size(self) -> float:
        """What an error in the cost is judged against."""
        cost = self.moments.cost
        return float(np.hypot(cost.mean[0], cost.sd[0])) or 1.0

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(own.mean[0]).all() for own in (self.moments.states, self.moments.cost))

    @property
    @np.errstate(all="ignore")
    def error(self) -> float:
        """The largest relative gap between the fine and the coarse steps, in the means, the spreads and the chances."""
        states, survival, cost = self.moments[:3]
        sizes, spreads = (own.max(axis=0) for own in (np.hypot(states.mean[0], states.sd[0]), states.sd[0]))
        spreads = np.maximum(spreads, sizes / _SLACK**3)
        gaps = [(states.excess(1), sizes), (states.excess(2), 2 * _SLACK * spreads**2)]
        gaps += [(survival.excess(1), 1), (cost.excess(1), self.cost_size)]
        gaps.append((states.excess(3), _SLACK * sizes**0.25))
        worst = np.max([np.where(gap == 0, 0, gap / size).max(initial=0) for gap, size in gaps])
        return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))

    def _rests_on_one_path(self) -> np.ndarray:
        """Return for each state, where it varies most, and for the cost, whether one path has most of the variance."""
        states, cost = self.moments.states, self.moments.cost
        places = states.squares[0].argmax(axis=0), np.arange(states.mean.shape[-1])
        means, squares = (np.append(a[0][places], b[0]) for a, b in zip(states[1:], cost[1:], strict=True))
        largest = ((np.vstack([self.kept.states[places], self.kept.cost]) - means[:, None]) ** 2).max(axis=1)
        matters = squares / cost.paths > (TOLERANCE * means) ** 2
        return np.asarray(matters & (largest > _MOST_OF_THE_VARIANCE * squares) & (cost.paths >= BLOCK))

    def status(self, tolerance: float) -> Status:
        names, times = (*states_of(self.run.problem).entries, "the cost"), self.run.timeline.reported_times
        if self.is_finite:
            if (rare := self._rests_on_one_path()).any():
                return Status(np.int64(Code.FEW_PATHS), np.nan, int(rare.argmax()), names)
            return Status(np.int64(Code.COMPLETED if self.error <= tolerance else Code.TOO_ROUGH))
        undefined = ~np.isfinite(self.moments.states.mean[0][: times.size])
        row, subject = np.argwhere(undefined)[0] if undefined.any() else (-1, len(names) - 1)
        growth = self.kept.peak.max(axis=1) / (1 + np.abs(self.moments.states.mean[0][0]))
        if undefined.any() and (growth > _EXPLODED).any():
            return Status(np.int64(Code.BLOW_UP), times[row], int(np.nanargmax(growth)), names)
        return Status(np.int64(Code.NOT_A_NUMBER), times[row], int(subject), names)


@np.errstate(all="ignore")
def follow(run: Run, paths: int, seed: int, stream: int = JUDGING) -> Sample:
    """Follow so many paths by the timeline's own steps, and by their halves."""
    width = states_of(run.problem).size + controls_of(run.problem).size + run.levels.size
    is_wide = devices.on_accelerator()
    at_once = int(np.clip(_NUMBERS[is_wide] // (BLOCK * width * run.timeline.times.size), 1, _BLOCKS[is_wide]))
    most_kept = min(paths, MOST_KEPT, max(BLOCK, _MOST_KEPT_NUMBERS // (width * run.timeline.reported.size)))
    total, kept = None, []
    for first in range(0, math.ceil(paths / BLOCK), at_once):
        with progress.stage("path {} of {}", first * BLOCK, paths):
            means, squares, fine = _blocks(run, seed, stream, first + np.arange(at_once), paths)
        for k, begin in enumerate(range(first * BLOCK, min(paths, (first + at_once) * BLOCK), BLOCK)):
            own = [
                Moments(min(BLOCK, paths - begin), mean[k], square[k])
                for mean, square in zip(means, squares, strict=True)
            ]
            total = own if total is None else [one.joined(other) for one, other in zip(total, own, strict=True)]
            kept += [[part[k] for part in fine]] * (begin < most_kept)
    assert total is not None
    whole = (np.concatenate(parts, axis=-1)[..., :most_kept] for parts in zip(*kept, strict=True))
    return Sample(run, Record(*total), Record(*whole))


def _shorten_steps(run: Run, paths: int, sampling: Sampling, stream: int, retries: int) -> Sample:
    """Halve the steps until they agree with their halves. A path that fails allows so many `retries`."""
    while True:
        found, timeline = follow(run, paths, sampling.seed, stream), run.timeline
        retries -= not found.is_finite
        if found.error <= sampling.tolerance or retries < 0 or 2 * timeline.steps[: timeline.count].sum() > _MOST_STEPS:
            return found
        run = run._replace(timeline=timeline.with_steps(2))


def pilot(run: Run, sampling: Sampling, stream: int = JUDGING) -> Sample:
    """Return a few paths, whose run has steps that are short enough."""
    return _shorten_steps(run, PILOT if run.problem._noise else 1, sampling, stream, _PILOT_RETRIES)


def sample(run: Run, sampling: Sampling) -> Sample:
    """Return the paths that a result is judged on. Without noise there is one."""
    found = pilot(run, sampling)
    if sampling.paths == PILOT or not (found.is_finite and run.problem._noise):
        return found
    return _shorten_steps(found.run, sampling.paths, sampling, JUDGING, _RETRIES)


def paired_gain(found: Sample, other: Sample) -> tuple[float, float]:
    """Return how much better the first did on the same paths, and the standard error of that."""
    gaps = found.kept.cost[: other.kept.cost.size] - other.kept.cost[: found.kept.cost.size]
    sign = 1 if found.run.problem.sense == "maximize" else -1
    with np.errstate(all="ignore"):
        return sign * (found.cost - other.cost), float(gaps.std() / math.sqrt(found.moments.cost.paths))


def tail_weights(costs: Float[np.ndarray, " paths"], level: float) -> Float[np.ndarray, " paths"]:
    """Return the weights that give the mean of the largest `1 - level` of some costs, which is their CVaR."""
    weights = np.clip((1 - level) * costs.size - np.argsort(np.argsort(-costs)), 0, 1)
    return np.asarray(weights / weights.sum())


def risk_of(costs: Float[np.ndarray, " paths"], level: float, sense: str) -> float:
    """Return the mean of the worst `1 - level` of some costs."""
    return float(tail_weights(-costs if sense == "maximize" else costs, level) @ costs)
