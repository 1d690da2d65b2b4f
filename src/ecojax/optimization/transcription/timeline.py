"""The fixed steps of a grid with delays. They end at its nodes, at breakpoints, and where a jump returns a lag later.

No decision moves them, so they are laid out once, with the earlier step that each of their stages reads.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecojax.core.problem import Problem
from ecojax.events.breakpoints import Breakpoints
from ecojax.optimization.transcription.event_grid import upcoming
from ecojax.optimization.transcription.grid import Grid
from ecojax.runtime.loops import put
from ecojax.structure.delays import Delays
from ecojax.structure.lags import Lags, lags_of

# In margins: ends this near are one, and a stage reads from this far inside its step.
_MERGED, INSET = 4, 8
_STEPS_IF_SMALL, _STEPS_IF_LARGE, _SMALL, _GROWTH = 2048, 512, 8, 4
_MOST_PAIRED_LAGS, _MOST_TRACKED_LAGS = 3, 4


class _Propagation(NamedTuple):
    """A discontinuity that returns after these lags, from every node or only from each pin, and ends a step."""

    lags: tuple[int, ...]
    of_every_node: bool


def _propagations(problem: Problem, found: Lags) -> list[_Propagation]:
    """List where jumps return. A control may jump at any node, a state at a pin, and steps across one cause ripples."""
    of_states, are_few = [row[: found.states.size].any() for row in found.pairs], found.count <= _MOST_TRACKED_LAGS
    jumps = [_Propagation((k,), are_few or bool(found.of_controls[k])) for k in range(found.count)]
    for i, j in itertools.combinations_with_replacement(range(found.count * (found.count <= _MOST_PAIRED_LAGS)), 2):
        is_late = bool((found.of_controls[i] and of_states[j]) or (found.of_controls[j] and of_states[i]))
        # Two lags later, a pulse or the jump of a late control is still a corner.
        jumps += [_Propagation((i, j), is_late)] * (is_late or bool(problem.pulses))
    return jumps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepCapacity:
    """How many steps a timeline's arrays can hold, and how many each node and each pin may add."""

    steps: int
    per_node: int
    per_pin: int

    @classmethod
    def of(cls, problem: Problem, states: int, capacity: int) -> "StepCapacity | None":
        """Return an ample capacity if there are delays, since a traced search cannot come back for larger arrays."""
        if (lags := lags_of(problem)) is None:
            return None
        jumps = _propagations(problem, lags)
        per_node = 1 + sum(jump.of_every_node for jump in jumps)
        steps = max(_STEPS_IF_SMALL, per_node * capacity) if states <= _SMALL else _STEPS_IF_LARGE
        return cls(1 << (steps - 1).bit_length(), per_node, 1 + len(jumps))

    def grow_for(self, grid: Grid, step: float) -> "StepCapacity":
        pins = 1 + int(grid.is_pinned.sum())
        needed, steps = self.per_node * int(grid.count) + 2 * self.per_pin * pins + 1 / step, self.steps
        while steps < needed:
            steps *= _GROWTH
        return dataclasses.replace(self, steps=steps)


class Timeline(NamedTuple):
    """The fixed steps, of which number s runs from `edges[s]` to `edges[s + 1]`.

    Attributes:
        firsts: for each node, the number of the step that begins there.
        sources: for each step, each of its three stage times and each lag, the step that is read; -1 for the history.
        fits: whether the arrays could hold all the steps.
    """

    edges: Float[Array, " steps+1"]
    firsts: Int[Array, " nodes"]
    sources: Int[Array, "steps 3 lags"]
    fits: Bool[Array, ""]


def stage_times(begin: Array, end: Array, shares: np.ndarray) -> Array:
    return begin + (end - begin) * shares


def inside(t: Array, begin: Array, end: Array, margin: Array) -> Array:
    inset = jnp.minimum(INSET * margin, (end - begin) / 2)
    return t + jax.lax.stop_gradient(jnp.clip(t, begin + inset, end - inset) - t)


class _Cursor(NamedTuple):
    timeline: Timeline
    step: Array
    interval: Array
    t: Array
    stop: Array
    propagating: Array
    reading: Array


def lay_out(
    delays: Delays, stops: Breakpoints, grid: Grid, times: Array, longest: Array, shares: np.ndarray, capacity: int
) -> Timeline:
    """Lay out steps between the nodes' `times`. `shares` are the places of the stages within a step."""
    found, frozen, near, end = delays.found, jax.lax.stop_gradient, _MERGED * delays.margin, times[-1]
    landed = _propagations(delays.problem, found)
    offsets = jnp.stack([sum(delays.lags[k] for k in jump.lags) for jump in landed])
    at_every_node = np.array([jump.of_every_node for jump in landed])
    is_pin = (jnp.arange(times.size) == 0) | grid.is_pinned
    next_pin, instants = upcoming(is_pin), jnp.asarray(grid.instants)

    def jumps(nodes: Array) -> Array:
        return times[jnp.where(at_every_node, nodes, next_pin[nodes])] + offsets

    def advance(numbers: Array, is_passed: Callable[[Array], Array]) -> Array:
        return jax.lax.while_loop(lambda i: is_passed(i).any(), lambda i: i + is_passed(i), numbers)

    def lay(state: _Cursor) -> _Cursor:
        (edges, firsts, sources, fits), s, k, t = state.timeline, state.step, state.interval, state.t
        propagating = advance(state.propagating, lambda i: (i < times.size - 1) & frozen(jumps(i) <= t + near))
        stop = jax.lax.cond(state.stop <= t + near, lambda: stops.after(frozen(t) + near, end), lambda: state.stop)
        others, node = jnp.append(jumps(propagating), stop), times[k + 1]
        other = others[jnp.argmin(others)]
        reaches_node = (other >= node - near) | (other <= t) | instants[k]
        goal = jnp.where(reaches_node, node, other)
        count = jnp.maximum(frozen(jnp.ceil((goal - t) / longest - 1e-3)), 1)
        until, closes = jnp.where(count == 1, goal, t + (goal - t) / count), reaches_node & (count == 1)
        edges = put(edges, until, s + 1)

        read = frozen(inside(stage_times(t, until, shares), t, until, delays.margin)[:, None] - delays.lags)
        reading = jnp.broadcast_to(state.reading, read.shape)
        reading = advance(reading, lambda i: (i < s) & (frozen(edges)[i + 1] <= read))
        timeline = Timeline(edges, put(firsts, s + 1, k + 1), put(sources, reading, s), fits)
        return _Cursor(timeline, s + 1, k + closes, until, stop, propagating, reading[0])

    edges, sources = jnp.full(capacity + 1, times[0]), jnp.zeros((capacity, shares.size, found.count), dtype=int)
    empty = Timeline(edges, jnp.zeros(times.size, dtype=int), sources, jnp.array(True))
    zero, none = jnp.array(0), jnp.zeros(offsets.size, dtype=int)
    first = _Cursor(empty, zero, zero, times[0], times[0], none, none[: found.count] - 1)
    last = jax.lax.while_loop(lambda state: (state.interval < grid.count) & (state.step < capacity), lay, first)
    return last.timeline._replace(fits=last.interval == grid.count)
