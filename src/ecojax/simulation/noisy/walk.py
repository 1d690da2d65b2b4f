"""One block of paths, from the start to the end.

Its random numbers depend only on the seed, the block's number and the step, however the work is divided.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.problem import Problem
from ecojax.runtime.loops import put, row_at
from ecojax.simulation.noisy.rules import AbstractRule
from ecojax.simulation.noisy.timeline import Timeline
from ecojax.stepping.fixed import rollout
from ecojax.stepping.stochastic import Increments, Splitting, Vectors
from ecojax.systems.noisy import Controls, Feedback, NoisySystem

Part = TypeVar("Part")
BLOCK = 128
JUDGING, TRAINING, VALIDATING = range(3)
"""The independent streams of one seed."""
# The moves of one checked step: which walk takes each, and its share of the step. The second walk is the coarse one.
_WALKS, _SHARES = np.array([0, 0, 1]), np.array([[0, 0.5], [0.5, 1], [0, 1]])


class Run(NamedTuple):
    """What paths are to follow.

    Attributes:
        watched: with `levels`, the places of the states whose first fall to a level is wanted.
    """

    problem: Problem
    timeline: Timeline
    rule: AbstractRule
    watched: Int[np.ndarray, " watched"] = np.zeros(0, dtype=int)
    levels: Float[np.ndarray, " watched"] = np.zeros(0)


class Walk(NamedTuple):
    """Where each path stands.

    Attributes:
        held: the controls as they were last decided.
        peak: the largest value of each state so far.
        survival: the chance, given the path's steps, that each watched state has stayed above its level.
        fall_time: the time of that fall, times the chance that it has happened.
    """

    y: Vectors
    held: Controls
    peak: Float[Array, "states paths"]
    survival: Float[Array, "watched paths"]
    fall_time: Float[Array, "watched paths"]


def block_key(seed: Int[Array, ""], stream: Int[Array, ""], block: Int[Array, ""]) -> Array:
    """Return a block's key as plain numbers, which a loop's reverse mode can carry."""
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.key_data(jax.random.fold_in(jax.random.fold_in(key, stream), block))


def _normals_and_signs(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return both from the same 32 bits each. Normals in float32 reach 5.3, and take a fifth of the time."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    uniform = ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return 2**0.5 * jax.lax.erf_inv(uniform).astype(float), 1 - 2 * (bits & 1).astype(float)


class _Walker:
    def __init__(self, run: Run, key: Array, is_mirrored: bool = False) -> None:
        self.run, self.key, self.system, self.is_mirrored = run, key, NoisySystem(run.problem), is_mirrored
        self.timeline: Timeline = jax.tree.map(jnp.asarray, run.timeline)
        self.is_held, self.levels = run.rule.is_held(run.problem)[:, None], jnp.asarray(run.levels)[:, None]
        self.vanishes = self.system.vanishes

    def start(self) -> Walk:
        y = jnp.tile(self.system.plain.initial()[:, None], BLOCK)
        survival = 1.0 * (y[self.run.watched] > self.levels)
        held = jnp.zeros((self.system.controls, BLOCK))
        return Walk(y, held, y[:-1], survival, (1 - survival) * self.timeline.times[0])

    def _variances(self, t: Scalar, y: Vectors, u: Controls) -> Float[Array, "watched paths"]:
        """Return how fast each watched state's variance grows where that state is at its level."""

        def variance(place: Array, level: Array) -> Array:
            is_own = jnp.arange(len(y))[:, None] == place
            at_level, none = jnp.where(is_own, level, y), jnp.zeros((self.system.noise.white.size, BLOCK))
            pull = jax.vjp(lambda increments: self.system.diffusion(t, at_level, u, increments), none)[1]
            return jnp.sum(pull(is_own * jnp.ones_like(y))[0] ** 2, axis=0)

        return jax.lax.map(lambda pair: variance(*pair), (jnp.asarray(self.run.watched), self.levels))

    def _moved(self, walk: Walk, y: Vectors, t0: Scalar, t1: Scalar) -> Walk:
        """Record a move. A path may dip below a level within it, by the chance that a Brownian bridge does."""
        moved = walk._replace(y=y, peak=jnp.fmax(walk.peak, y[:-1]))
        if not self.levels.size:
            return moved
        before, after = (own[self.run.watched] - self.levels for own in (walk.y, y))
        spread = (t1 - t0) * self._variances((t0 + t1) / 2, y, walk.held)
        stays = jnp.where(spread > 0, -jnp.expm1(-2 * before * after / spread), 1)
        survival = jnp.where((before > 0) & (after > 0), walk.survival * stays, 0)
        time = t0 + (t1 - t0) * jnp.nan_to_num(before / (before + jnp.abs(after)))
        return moved._replace(survival=survival, fall_time=walk.fall_time + (walk.survival - survival) * time)

    def _feedback(self, k: Array, held: Controls) -> Feedback:
        if self.is_held.all():
            return lambda t, y: held
        return lambda t, y: jnp.where(self.is_held, held, self.run.rule.controls(self.system, k, t, y))

    def _open(self, k: Array, key: Array, walk: Walk) -> Walk:
        """Decide the controls where an interval opens, and then let any of its pulses act."""
        timeline, system, t = self.timeline, self.system, row_at(self.timeline.times, k)  # type: ignore[arg-type]
        decides = row_at(timeline.decides, k)[:, None] | ~self.is_held  # type: ignore[arg-type]
        held = jnp.where(decides, self.run.rule.controls(system, k, t + timeline.inset, walk.y), walk.held)
        walk = walk._replace(held=held)
        for pulse, acts in enumerate(row_at(timeline.acting, k)):  # type: ignore[arg-type]

            def act(walk: Walk, pulse: int = pulse) -> Walk:
                return self._moved(walk, system.act(pulse, t, walk.y, held, system.draw(pulse, key, BLOCK)), t, t)

            walk = jax.lax.cond(acts, act, lambda walk: walk, walk)
        return walk

    def _flow(self, k: Array, walk: Walk, ends: Array, increments: Increments, signs: Increments) -> Walk:
        begin, end = (row_at(self.timeline.times, i) for i in (k, k + 1))  # type: ignore[arg-type]

        def clip(t: Scalar) -> Scalar:
            return jnp.clip(t, begin + self.timeline.inset, end - self.timeline.inset)

        terms, (t0, t1) = (
            self.system.terms(self._feedback(k, walk.held), clip, increments),
            begin + (end - begin) * ends,
        )
        y = Splitting(signs, self.vanishes).step(terms, t0, t1, walk.y, None, None, False)[0]
        return self._moved(walk, y, t0, t1)

    def _mover(self, k: Array, j: Array, count: Array, halves: int) -> Callable[[Walk, Array, Array], Walk]:
        """Return a function that moves a walk over a share of step `j`, by a weighted sum of its halves' noises."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), k)
        width = (row_at(self.timeline.times, k + 1) - row_at(self.timeline.times, k)) / count  # type: ignore[arg-type]
        shape = halves, self.system.noise.white.size, BLOCK // (1 + self.is_mirrored)
        normals, signs = _normals_and_signs(jax.random.fold_in(key, j), shape)
        if self.is_mirrored:
            normals, signs = (jnp.concatenate([part, -part], axis=-1) for part in (normals, signs))

        def move(walk: Walk, shares: Array, weights: Array) -> Walk:
            walk = jax.lax.cond((j == 0) & (shares[0] == 0), lambda: self._open(k, key, walk), lambda: walk)
            increments = jnp.sqrt(width / halves) * jnp.sum(weights[:, None, None] * normals, axis=0)
            own = jnp.where(shares[0] == 0, signs[0], signs[-1])
            return jax.lax.cond(
                width > 0, lambda: self._flow(k, walk, (j + shares) / count, increments, own), lambda: walk
            )

        return move

    def step(self, k: Array, j: Array, count: Array, walk: Walk) -> Walk:
        return self._mover(k, j, count, 1)(walk, jnp.array([0.0, 1.0]), jnp.ones(1))

    def checked_step(self, k: Array, j: Array, count: Array, walks: Walk) -> Walk:
        """Take a step in two halves in the first of two stacked walks, and whole in the second, on the same noise."""
        move = self._mover(k, j, count, 2)

        def take(i: Array, walks: Walk) -> Walk:
            which, shares = row_at(jnp.asarray(_WALKS), i), row_at(jnp.asarray(_SHARES), i)
            spans: Bool[Array, " 2"] = jnp.stack([shares[0] == 0, shares[1] == 1])
            walk = move(jax.tree.map(lambda part: row_at(part, which), walks), shares, 1.0 * spans)
            return jax.tree.map(lambda part, own: put(part, own, which), walks, walk)

        return jax.lax.fori_loop(0, len(_WALKS), take, walks)

    def cross(
        self, step: Callable[..., Walk], start: Walk, keep: Callable[[Walk], Array], reversible: bool
    ) -> tuple[Walk, Array]:
        steps = jnp.asarray(self.timeline.steps)
        return rollout(lambda k: row_at(steps, k), step, start, self.timeline.count, len(steps) + 1, keep, reversible)


def path_costs(run: Run, key: Array) -> Float[Array, " paths"]:
    """Return the cost of each path of a block, with derivatives in reverse mode.

    Half the paths mirror the white noise of the others. A control that multiplies it would otherwise learn their luck.
    """
    walker = _Walker(run, key, is_mirrored=True)
    last = walker.cross(walker.step, walker.start(), lambda walk: walk.y[0, :1], reversible=True)[0]
    return walker.system.costs(walker.timeline.times[-1], last.y)  # type: ignore[arg-type]


class Record(NamedTuple, Generic[Part]):
    """What paths have done, in the terms of a `Walk`.

    `states`, `survival` and `controls` have a row for each reported time. The controls are those just after it.
    """

    states: Part
    survival: Part
    cost: Part
    controls: Part
    peak: Part
    fall_time: Part


def record(run: Run, key: Array) -> Record[Array]:
    """Follow a block of paths twice: by the halves of the timeline's steps, and by those. Each field stacks the two."""
    walker = _Walker(run, key)
    timeline, start = walker.timeline, jax.tree.map(lambda part: jnp.stack([part, part]), walker.start())
    last, rows = walker.cross(
        walker.checked_step, start, lambda walk: jnp.concatenate([walk.y[:, :-1], walk.survival, walk.held], 1), False
    )
    cuts = np.cumsum([walker.system.size, walker.levels.size])
    states, survival, _ = jnp.split(jnp.swapaxes(rows[timeline.reported], 0, 1), cuts, axis=2)
    # A node's row has the controls of the interval that closes there.
    controls = jnp.swapaxes(rows[jnp.minimum(timeline.reported + 1, timeline.count), :, cuts[1] :], 0, 1)
    costs = jax.vmap(lambda y: walker.system.costs(timeline.times[-1], y))(last.y)  # type: ignore[arg-type]
    return Record(states, survival, costs, controls, last.peak, last.fall_time)
