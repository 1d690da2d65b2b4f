"""With delays a claim reads several times at once, so each random point lies on a random path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.problem import Problem
from ecojax.core.readings import horizon_range
from ecojax.core.stamping import untitled
from ecojax.runtime.kernels import kernel
from ecojax.structure.lags import lags_of
from ecojax.verification.points import Points

# As shares of a lag: how near to its cut-off a time is put. Of the horizon: the gap within which two lags are one.
_BESIDE, _SAME = 1e-6, 1e-12
POINTS_FOR_A_LAG = 20
# Points this far apart are of one kind: around the problem's values, or of order 1.
_ALIKE = 6
Numbers = np.ndarray | Array


class Wave(NamedTuple):
    """How one name moves in time. A state or a control moves towards its `other` value, and so stays in its range."""

    frequency: Numbers
    phase: Numbers
    other: Numbers

    def at(self, elapsed: Array) -> Array:
        """Between -1 and 1. It is 0 at the point's own time, and not symmetric about it."""
        return (jnp.sin(self.frequency * elapsed + self.phase) - jnp.sin(self.phase)) / 2


class Paths(NamedTuple):
    """The values at time t enter H at t + each of the `lags`, of which the first is 0.

    Attributes:
        weights: of each of those Hamiltonians. It is 0 beyond the `end`, and for a lag that equals an earlier one.
        clock: 1; or 0 to leave the explicit time in them unshifted, as a slip might.
    """

    lags: Numbers
    end: Numbers
    weights: Numbers
    clock: Numbers
    x: dict[str, Wave]
    u: dict[str, Wave]
    q: dict[str, Wave]
    arbitrary: dict[str, Wave]


@kernel
def _timings(problem: Problem, parameters: dict[str, Array], times: Array) -> tuple[Array, Array]:
    def timing(point: tuple[dict[str, Array], Array]) -> tuple[Array, Array]:
        varied = problem.replace(**point[0])
        lags = lags_of(varied)
        assert lags is not None
        span = 10.0 if varied.horizon is None else horizon_range(varied)[1]
        return jnp.append(0.0, lags.values(varied)), jnp.asarray(span, dtype=float)

    return jax.lax.map(timing, (parameters, times))


def _times(start: float, spans: np.ndarray, lags: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One of each pair is anywhere. The other is where a lag matters, which may be a tiny part of the horizon."""
    pairs, share = np.arange(spans.size) // 2, random.uniform(size=spans.size)
    lag = lags[np.arange(spans.size), 1 + pairs // 5 % (lags.shape[1] - 1)]
    cut = spans - lag
    aimed = np.choose(
        pairs % 5, [cut * share, cut + lag * share, cut - _BESIDE * lag, cut + _BESIDE * lag, lag * share]
    )
    is_aimed = (np.arange(spans.size) % 2 == 0) & (aimed > 0) & (aimed < spans)
    return start + np.where(is_aimed, aimed, spans * share)


def are_distinct(lags: Numbers) -> np.ndarray:
    """Whether each differs from all before it."""
    return np.tril(np.asarray(lags[:, :, None] == lags[:, None, :]), -1).sum(axis=2) == 0


def on_paths(problem: Problem, sample: Points, seed: int) -> Points:
    """At new times, which follow each point's own horizon and lags."""
    random, start = np.random.default_rng([seed, 1]), float(problem.start)
    lags, spans = map(np.asarray, _timings(untitled(problem), sample.parameters, sample.t))
    # Random parameters may make no problem at all, as when a lag is a difference. Nothing is tested there.
    is_sound = (lags >= 0).all(axis=1) & (spans > 0)
    lags, spans = np.where(is_sound[:, None], lags, 0), np.where(is_sound, spans, 1)
    are_same = np.abs(lags[:, :, None] - lags[:, None, :]) <= _SAME * (abs(start) + spans)[:, None, None]
    lags = np.take_along_axis(lags, are_same.argmax(axis=2), axis=1)
    times, end = _times(start, spans, lags, random), start + spans
    weights = np.where(is_sound[:, None], are_distinct(lags) & (times[:, None] + lags < end[:, None]), np.nan)
    longest = np.where(lags.any(axis=1), lags.max(axis=1), spans)

    def wave(values: np.ndarray) -> Wave:
        frequency = (random.uniform(1, 3, values.shape).T / longest).T
        return Wave(frequency, random.uniform(0, 2 * np.pi, values.shape), np.roll(values, _ALIKE, axis=0))

    waves = ({k: wave(v) for k, v in table.items()} for table in (sample.x, sample.u, sample.q, sample.arbitrary))
    return sample._replace(t=times, paths=Paths(lags, end, weights, np.ones(times.size), *waves))
