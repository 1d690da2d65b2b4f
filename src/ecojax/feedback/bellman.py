"""Dynamic programming: Bellman's equation on a grid, backwards in time.

The scheme is semi-Lagrangian (Falcone and Ferretti 2014). Each node takes one of the paths' own steps under each
control, and the value where it lands is averaged over the noise by Gaussian quadrature. Values are signed so that less
is better.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ecojax.core import progress
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of
from ecojax.feedback.grid import Grid, GridRule
from ecojax.feedback.quadrature import Draws
from ecojax.feedback.scales import ControlScale
from ecojax.optimization.flow import known, namespace
from ecojax.runtime.kernels import kernel
from ecojax.runtime.loops import row_at
from ecojax.simulation.noisy.timeline import Timeline, amounts_read
from ecojax.stepping.solvers import RK4
from ecojax.stepping.stochastic import Splitting, Vectors
from ecojax.structure.noise import noise_of
from ecojax.systems.noisy import Controls, NoisySystem

Values = Float[Array, " places"]
# The nodes that go through the model together. Tables are padded to a multiple of this.
LANES = 64
# A search tries so many levels of a control, in a flow and at a pulse, and then as many about the best. It goes on
# until they are this near on the control's scale, where 1 is about its size. A parabola does the rest.
_LEVELS, _LEVELS_AT_A_PULSE, _NEAR = 9, 33, 0.04
# With periods, by the number of controls, so many levels of each are held through a period.
HELD_LEVELS = {1: 49, 2: 15}
# A step is too long for a control if Euler's differs from it by this share of the states' sizes.
_ROUGH = 0.5


class Stage(NamedTuple):
    """One step back in time, or the pulses that are `acting` at an instant."""

    begin: Scalar
    end: Scalar
    inset: Scalar
    acting: Bool[Array, " pulses"]

    @classmethod
    def of(cls, timeline: Timeline, k: int, begin: float, end: float) -> "Stage":
        return cls(*map(known, (begin, end, timeline.inset, timeline.acting[k])))


class Setting(NamedTuple):
    """What stays the same through one solution of Bellman's equation."""

    problem: Problem
    grid: Grid
    scale: ControlScale
    draws: Draws


def _wiener_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points with the first moments of so many standard normals, and for up to three their fourth too."""
    reach = max(count, 3)
    points = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]) * reach**0.5
    return points, np.append(1 - count / reach, np.full(2 * count, 0.5 / reach))


def vertex(below: Array, least: Array, above: Array) -> Array:
    """Return where a parabola through three evenly spaced values is lowest, in spacings from the middle one."""
    xp, bend = namespace(least), below - 2 * least + above
    return xp.clip(xp.where(xp.isfinite(bend) & (bend > 0), (below - above) / (2 * bend), 0), -1, 1)


class _Backstep:
    """What holding some controls through one stage leads to, for a block of nodes."""

    def __init__(self, setting: Setting, stage: Stage, is_instant: bool) -> None:
        self.setting, self.stage, self.is_instant = setting, stage, is_instant
        self.system, self.grid = NoisySystem(setting.problem), setting.grid
        self.sign = -1.0 if setting.problem.sense == "maximize" else 1.0
        self.vanishes = self.system.vanishes

    def over_nodes(self, function: Callable[[Array, Vectors], Array], like: Array) -> Array:
        """Fill a table, whose last axis runs over the places, from a function of a block's places and vectors."""

        def fill(block: Array, table: Array) -> Array:
            places = jnp.minimum(block * LANES + jnp.arange(LANES), count - 1)
            found = function(block * LANES, jnp.pad(self.grid.states(places), ((0, 1), (0, 0))))
            return jax.lax.dynamic_update_slice_in_dim(table, found, block * LANES, -1, allow_negative_indices=False)

        count = self.grid.nodes**self.grid.dimensions
        return jax.lax.fori_loop(0, -(-count // LANES), fill, like)

    def _value_at(self, values: Values, y: Vectors) -> Array:
        found = self.sign * y[-1] + self.grid.cubic(values, y[:-1])
        return jnp.where(jnp.isfinite(found + y.sum(axis=0)), found, jnp.inf)

    def _terms(self, u: Controls, increments: Array) -> diffrax.MultiTerm:
        begin, end, inset, _ = self.stage
        return self.system.terms(lambda t, y: u, lambda t: jnp.clip(t, begin + inset, end - inset), increments)

    def _after_noise(self, values: Values, y: Vectors, u: Controls) -> Array:
        (points, weights), (begin, end, *_) = _wiener_points(self.system.noise.white.size), self.stage

        def value(point: Array) -> Array:
            noise = self._terms(u, jnp.tile(jnp.sqrt(end - begin) * point[:, None], LANES)).terms[1]
            return self._value_at(values, Splitting(1.0, self.vanishes).by_noise(noise, begin, end, y, None))  # type: ignore[arg-type]

        return _weighted(value, points, weights)

    def _after_pulses(self, values: Values, y: Vectors, u: Controls) -> Array:
        def value(draws: list[dict[str, Array]]) -> Array:
            after = y
            for pulse, own in enumerate(jax.tree.map(lambda point: jnp.repeat(point[..., None], LANES, -1), draws)):
                after = jnp.where(
                    self.stage.acting[pulse], self.system.act(pulse, self.stage.begin, after, u, own), after
                )  # type: ignore[arg-type]
            return self._value_at(values, after)

        draws, weights = self.setting.draws
        return _weighted(value, jax.tree.map(lambda points: jnp.moveaxis(points, -1, 0), draws), weights)

    def outcome(self, values: Values) -> Callable[[Vectors, Controls], Array]:
        """Return the expected value before the stage, as a function of the vectors and the controls."""
        noise = self.system.noise
        if self.is_instant:
            return functools.partial(self._after_pulses, values)
        if noise.white.size and not noise.reads_controls:
            # The average over the noise then serves every control.
            idle = jnp.tile(self.setting.scale.origin, LANES)
            values = _bounded(self.over_nodes(lambda _, y: self._after_noise(values, y, idle), values))

        def after_a_step(y: Vectors, u: Controls) -> Array:
            drift, (begin, end, *_) = self._terms(u, jnp.zeros(0)).terms[0], self.stage
            after, sizes = RK4.step(drift, begin, end, y, None, None, False)[0], jnp.abs(y[:-1]) + size
            is_rough = jnp.abs(after - y - (end - begin) * drift.vf(begin, y, None))[:-1] > _ROUGH * sizes
            found = self._after_noise(values, after, u) if noise.reads_controls else self._value_at(values, after)
            return jnp.where(is_rough.any(axis=0), jnp.inf, found)

        size = jnp.abs(self.grid.scale.states(jnp.full((self.grid.dimensions, 2), jnp.array([0.4, 0.6])))).max(1)[
            :, None
        ]
        return after_a_step


def _weighted(function: Callable[..., Array], points: object, weights: np.ndarray) -> Array:
    def add(total: Array, pair: tuple[object, Array]) -> tuple[Array, None]:
        return total + jnp.where(pair[1] > 0, pair[1] * function(pair[0]), 0), None

    return jax.lax.scan(add, jnp.zeros(LANES), (points, jnp.asarray(weights)))[0]


def _bounded(values: Array) -> Array:
    """Give each node that has no finite value the worst that there is."""
    is_finite = jnp.isfinite(values)
    return jnp.where(is_finite, values, jnp.max(jnp.where(is_finite, values, -jnp.inf), axis=-1, keepdims=True))


@functools.partial(kernel, wide=True)
def _terminal_values(setting: Setting, stage: Stage, like: Values) -> Values:
    step = _Backstep(setting, stage, False)
    return _bounded(step.over_nodes(lambda _, y: step.sign * step.system.costs(stage.end, y), like))  # type: ignore[arg-type]


@functools.partial(kernel, wide=True)
def _hold(setting: Setting, stage: Stage, is_instant: bool, values: Array, shares: Array) -> Array:
    """Take each row of values back through a stage, under the controls in its row of `shares`."""
    step = _Backstep(setting, stage, is_instant)

    def back(given: tuple[Values, Array]) -> Values:
        outcome, u = step.outcome(given[0]), jnp.tile(setting.scale.levels(given[1][:, None]), LANES)
        return step.over_nodes(lambda _, y: outcome(y, u), given[0])

    return _bounded(jax.lax.map(back, (values, shares)).ravel()).reshape(values.shape)


@functools.partial(kernel, wide=True)
def _decide(setting: Setting, stage: Stage, is_instant: bool, values: Values, shares: Array) -> tuple[Values, Array]:
    """Take the values back through a stage under the best controls, each sought in turn from these `shares`."""
    step, scale = _Backstep(setting, stage, is_instant), setting.scale
    outcome, free = step.outcome(values), np.flatnonzero(amounts_read(setting.problem).any(axis=0) == is_instant)
    count = _LEVELS_AT_A_PULSE if is_instant else _LEVELS
    zooms = jnp.ceil(jnp.log(jnp.maximum(scale.span.max() / _NEAR, count) / 2) / np.log((count - 1) / 2)).astype(int)

    def best_of_block(first: Array, y: Vectors) -> Array:
        def improve(turn: Array, best: Array) -> Array:
            is_own = jnp.arange(len(shares))[:, None] == row_at(jnp.asarray(free), turn % free.size)

            def value(share: Array) -> Array:
                return outcome(y, scale.levels(jnp.where(is_own, share, best[1:])))

            def zoom(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
                low, spacing = state[:2]
                found = jax.lax.map(lambda k: value(low + k * spacing), jnp.arange(count))
                place = jnp.argmin(found, axis=0)
                middle = jnp.clip(place, 1, count - 2)
                around = [jnp.sum(jnp.where(jnp.arange(count)[:, None] == middle + k, found, 0), 0) for k in (-1, 0, 1)]
                is_inside = jnp.isfinite(sum(around)) & (around[0] + around[2] > 2 * around[1])
                share = low + spacing * jnp.where(is_inside, middle + vertex(*around), place)
                return low + (middle - 1) * spacing, 2 * spacing / (count - 1), found.min(axis=0), share

            zero = jnp.zeros(LANES)
            *_, least, share = jax.lax.fori_loop(0, zooms, zoom, (zero, zero + 1 / (count - 1), zero, zero))
            # The least of the levels alone would ripple over the states, and the rule follows the values' slope.
            return jnp.vstack([jnp.minimum(least, value(share)), jnp.where(is_own, share, best[1:])])

        start = jnp.pad(jax.lax.dynamic_slice_in_dim(shares, first, LANES, axis=1), ((1, 0), (0, 0)))
        # Amounts have no neighbour in time to start from, so several need more turns.
        return jax.lax.fori_loop(0, free.size * (1 + (free.size > 1) * (1 + 2 * is_instant)), improve, start)

    found = step.over_nodes(best_of_block, jnp.vstack([values, shares]))
    return _bounded(found[0]), found[1:]


def _best_held(values: np.ndarray, levels: int, controls: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least of the values over a lattice of held controls, and the shares at which a parabola puts it."""
    best, nodes, shares = values.argmin(axis=0), np.arange(values.shape[1]), []
    for stride in levels ** np.arange(controls)[::-1]:
        place = best // stride % levels
        middle = np.clip(place, 1, levels - 2)
        below, least, above = (values[best + (middle + k - place) * stride, nodes] for k in (-1, 0, 1))
        with np.errstate(all="ignore"):
            shares.append(
                np.where(below + above > 2 * least, middle + vertex(below, least, above), place) / (levels - 1)
            )
    return values.min(axis=0), np.array(shares)


def work_of(setting: Setting, timeline: Timeline) -> float:
    """Return about how many values one solution interpolates from, which is most of its time."""
    problem, grid = setting.problem, setting.grid
    controls, noise = controls_of(problem).size, noise_of(problem)
    is_instant = np.asarray(timeline.acting[: timeline.count].any(axis=1))
    flows, instants = (
        timeline.steps[: timeline.count][~is_instant].sum(),
        is_instant.sum() * setting.draws.weights.size,
    )
    flows *= 1 + 2 * noise.white.size * noise.reads_controls
    if problem.periods is not None:
        tries = (flows + instants) * HELD_LEVELS[controls] ** controls
    else:
        amounts = amounts_read(problem).any(axis=0).sum()
        tries = (
            3
            * (flows * (_LEVELS * (controls - amounts) + 1) + instants * _LEVELS_AT_A_PULSE * amounts)
            * min(controls, 2)
        )
    return float(tries * grid.nodes**grid.dimensions * (8 + 4**grid.dimensions))


def solve_bellman(setting: Setting, timeline: Timeline, places: int) -> GridRule:
    """Return the best rule on a grid, by the timeline's steps. Its tables are padded to so many `places`."""
    problem, times, controls = setting.problem, timeline.times, controls_of(setting.problem).size
    amounts, has_periods = amounts_read(problem).any(axis=0), problem.periods is not None
    levels = HELD_LEVELS[controls] if has_periods else 1
    lattice = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=controls)))
    ending = Stage.of(timeline, 0, times[-1], times[-1])
    values = np.tile(_terminal_values(setting, ending, np.full(places, np.nan)), (len(lattice), 1))
    shares, decided = np.repeat(setting.scale.shares(setting.scale.origin), places, axis=1), {}
    for k in reversed(range(timeline.count)):
        is_instant, edges = bool(timeline.acting[k].any()), np.linspace(times[k], times[k + 1], timeline.steps[k] + 1)
        with progress.stage("on {} nodes, back to t = {:.3g}", setting.grid.nodes**setting.grid.dimensions, times[k]):
            for end, begin in itertools.pairwise(edges[::-1]):
                stage = Stage.of(timeline, k, begin, end)
                if has_periods or not (amounts == is_instant).any():
                    values[:] = _hold(setting, stage, is_instant, values, lattice)
                else:
                    values[0], shares[:] = _decide(setting, stage, is_instant, values[0], shares)
        if has_periods and timeline.decides[k].any():
            values[:], shares = _best_held(values, levels, controls)
        decided[k] = setting.scale.levels(shares)  # type: ignore[arg-type]
    table = np.zeros((-(-timeline.lasting.size // LANES) * LANES, controls, places))
    for row, k in enumerate(timeline.lasting):
        table[row] = [decided[source][control] for control, source in enumerate(timeline.sources[k])]
    return GridRule(GridRule.times_of(timeline), setting.grid, table)
