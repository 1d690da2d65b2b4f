"""The points and weights by which dynamic programming averages over what the pulses draw.

Each draw is a function of a standard normal. Where a pulse is smooth in that, Gauss-Hermite points serve. Otherwise
the normal's range is cut into cells, which also end at each jump, so that a rare catastrophe has its true chance.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core.problem import Problem
from ecojax.core.readings import values_at
from ecojax.feedback.scales import ControlScale
from ecojax.runtime.kernels import kernel
from ecojax.runtime.precision import GOLDEN
from ecojax.simulation.noisy.sampling import Sample
from ecojax.structure.noise import noise_of
from ecojax.systems.noisy import NoisySystem

# The points over all that the pulses of an instant draw; and the most along a smooth draw, and along any other.
MOST_POINTS, _SMOOTH_POINTS, _ROUGH_POINTS = 256, 20, 128
# A pulse is examined at these values of the normal, for so many states and controls.
_NORMALS, _PROBES = np.linspace(-5.5, 5.5, 2**14), 8
# A difference stands out if it is this many times those nearby, and more than this share of the values.
_STANDS_OUT, _ROUNDING = 20, 1e-11
# The cells hold equal shares of a normal that is this much wider, so that the tails get some.
_WIDER = 3**0.5


class Draws(NamedTuple):
    """A quadrature over what each pulse draws. The last axis of each array runs over the points."""

    values: list[dict[str, np.ndarray]]
    weights: Float[np.ndarray, " points"]


def draw_count(problem: Problem) -> int:
    """Return how many numbers the pulses draw if all act at once."""
    return sum(int(np.prod(problem._groups.shape(name))) for names in noise_of(problem).of_pulses for name in names)


def _values(problem: Problem, normals: Float[np.ndarray, "draws points"]) -> list[dict[str, np.ndarray]]:
    noise, p, rows = noise_of(problem), values_at(problem, problem.start), iter(normals)

    def points(name: str) -> np.ndarray:
        shape = problem._groups.shape(name)
        own = np.stack([next(rows) for _ in np.ndindex(shape)], axis=1).reshape(-1, *shape)
        return np.moveaxis(noise.draws[name].from_normals(own, p), 0, -1)

    return [{name: points(name) for name in names} for names in noise.of_pulses]


@kernel
def _after_pulses(problem: Problem, t: Scalar, y: Array, u: Array, draws: list[dict[str, Array]]) -> list[Array]:
    y, u = (own[:, None].repeat(_NORMALS.size, axis=1) for own in (y, u))
    return [NoisySystem(problem).act(pulse, t, y, u, own) for pulse, own in enumerate(draws)]


@np.errstate(all="ignore")
def _stands_out(outcomes: Float[np.ndarray, "rows normals"], order: int) -> np.ndarray:
    """Return where a difference of this order does, in any row: the first at a jump, and the second at a corner too."""
    gaps = np.pad(np.abs(np.diff(outcomes, order)), ((0, 0), (order, order)), constant_values=np.inf)
    nearby = gaps[:, : -2 * order] + gaps[:, 2 * order :]
    rounding = _ROUNDING * np.abs(outcomes).max(axis=1, keepdims=True)
    return np.flatnonzero((gaps[:, order:-order] > _STANDS_OUT * nearby + rounding).any(axis=0))


def _along_one_draw(outcomes: Float[np.ndarray, "rows normals"], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about so many points of the normal at most, and their weights."""
    if not _stands_out(outcomes, 2).size:
        return np.polynomial.hermite_e.hermegauss(min(most, _SMOOTH_POINTS))
    cells, jumps = max(min(most, _ROUGH_POINTS) // 2, 1), _stands_out(outcomes, 1)
    shares = np.cumsum(np.exp(-((_NORMALS / _WIDER) ** 2) / 2))
    ends = np.searchsorted(shares / shares[-1], np.arange(1, cells) / cells)
    points, weights = [], []
    for cell in np.split(_NORMALS, np.union1d(ends, jumps[:: 1 + jumps.size // _ROUGH_POINTS] + 1).astype(int)):
        # Two points with the cell's own chance, mean and variance.
        mean = np.average(cell, weights=(density := np.exp(-(cell**2) / 2)))
        spread = np.average((cell - mean) ** 2, weights=density) ** 0.5
        points += [max(mean - spread, cell[0]), min(mean + spread, cell[-1])]
        weights += [density.sum()] * 2
    return np.array(points), np.array(weights)


def quadrature(start: Sample, scale: ControlScale) -> Draws:
    """Return a product of one rule for each draw. The pulses are examined where some paths have gone."""
    problem, timeline, count = start.run.problem, start.run.timeline, draw_count(start.run.problem)
    rows = np.linspace(0, timeline.shown - 1, _PROBES).astype(int)
    states = np.pad(start.kept.states[rows, :, 0], ((0, 0), (0, 1)))
    controls = scale.levels(np.tile(GOLDEN * np.arange(1, 1 + _PROBES) % 1, (len(scale.size), 1))).T  # type: ignore[arg-type]

    def rule(draw: int) -> tuple[np.ndarray, np.ndarray]:
        values = _values(problem, np.outer(np.arange(count) == draw, _NORMALS))
        probes = zip(timeline.reported_times[rows], states, controls, strict=True)
        outcomes = np.vstack([part for probe in probes for part in _after_pulses(problem, *probe, values)])
        return _along_one_draw(outcomes, int(MOST_POINTS ** (1 / count)))

    rules = [rule(draw) for draw in range(count)]
    normals = np.array(list(itertools.product(*(points for points, _ in rules)))).T
    weights = np.ravel(functools.reduce(np.multiply.outer, (own for _, own in rules), np.ones(())))
    return Draws(_values(problem, normals), weights / weights.sum())
