"""Jumps that depend on a state or a control, and populations that die out in finite time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.runtime.precision import epsilon
from ecojax.runtime.reverse import change
from ecojax.structure.controls import Feedback
from ecojax.structure.switches import Bands, Switches

Rates = Callable[[Array, Array], Array]
# A jump is as large between points this many times further apart. Anything continuous is larger there.
FURTHER = 100.0
_PROJECTIONS = 8
# Four times the bulge of a parabola or a corner with the same slopes.
_DOUBT = 2.0


def is_a_jump(near: tuple[Array, Array], far: tuple[Array, Array]) -> Array:
    gap = jnp.abs(near[1] - near[0])
    return jnp.any((gap > jnp.abs(far[1] - far[0]) / 2) & (gap > epsilon() ** 0.5 * jnp.abs(near[0] + near[1])))


def hermite_peak(first: Array, last: Array, rise: Array, fall: Array) -> Array:
    """Return the largest value of the cubic with these ends, and with these slopes there times the step."""
    square, cube = 3 * (last - first) - 2 * rise - fall, rise + fall - 2 * (last - first)
    turns = (rise > 0) & (fall < 0)
    root = jnp.sqrt(jnp.maximum(square**2 - 3 * cube * rise, 0))
    s = jax.lax.stop_gradient(jnp.where(turns, jnp.clip(rise / (root - square), 0, 1), 0))
    return jnp.maximum(last, first + s * (rise + s * (square + s * cube)))


class Meeting(NamedTuple):
    """Whether a step crosses a threshold; may cross one and come back; or begins an instant before one."""

    crosses: Array
    grazes: Array
    imminent: Array


class Passage(NamedTuple):
    """The state beyond a threshold, whether a rate jumped there, and whether the flow leads straight back.

    Attributes:
        shift: 0, with the derivatives of the time of the crossing.
    """

    y: Array
    jumped: Array
    slides: Array
    shift: Array


class Thresholds:
    """The thresholds of a system whose vector begins with `size` states, and ends with `tail` delayed values."""

    def __init__(self, switches: Switches, numbers: Sequence[Array], size: int, tail: int = 0) -> None:
        self.switches, self.numbers, self.size, self.tail = switches, numbers, size, tail

    def _read(self, y: Array) -> Array:
        return jnp.concatenate([y[: self.size], y[-self.tail :]]) if self.tail else y[: self.size]

    def bands(self, t: Array, y: Array, u: Array) -> Bands:
        if not self.switches.crossed:
            return Bands(*jnp.zeros((3, 1)))
        return self.switches.bands(self.switches.crossed, [*self.numbers, t, self._read(y), u])

    def _moving(self, t: Array, y: Array, rates: Array, control: Feedback) -> tuple[Bands, Array]:
        bands, slopes = jax.jvp(lambda t, y: self.bands(t, y, control(t, y)), (t, y), (jnp.ones_like(t), rates))
        return bands, jax.lax.stop_gradient(slopes.values)

    def are_met(self, times: Array, states: Array, rates: Array, control: Feedback, instant: Array) -> Meeting:
        """Judge from the two ends of a step whether it meets a threshold."""
        (first, rise), (last, fall) = (self._moving(times[i], states[i], rates[i], control) for i in (0, 1))
        soon = first.values + instant * rise
        gain, (rise, fall) = last.values - first.values, (times[1] - times[0]) * jnp.stack([rise, fall])
        # The states' accuracy says nothing of a function of them, so it may stray from its chord as far as this allows.
        bulge = _DOUBT * (jnp.abs(rise - gain) + jnp.abs(fall - gain))
        top, bottom = (
            s * hermite_peak(s * first.values, s * last.values, s * gain + bulge, s * gain - bulge) for s in (1, -1)
        )
        return Meeting(
            first.differ(last).any() & jnp.isfinite(states[1]).all(),
            jnp.any((top > first.above) | (bottom < first.below)),
            jnp.any((soon > first.above) | (soon < first.below)) | self.dying(states[0], rates[0], instant).any(),
        )

    def dying(self, y: Array, rates: Array, within: Array) -> Array:
        """Return whether each state will reach zero within a time."""
        return (jnp.arange(y.size) < self.size) & (y > 0) & (y + within * rates <= 0)

    def pass_over(self, t: Array, y: Array, h: Array, rates: Rates, control: Feedback) -> Passage:
        """Cross by one Euler step, which is so short that only the derivative in the time of the crossing matters."""
        before = rates(t, y)
        dying = self.dying(y, before, h)
        # A population stays at zero only if its equation keeps it there.
        extinct = dying & (rates(t + h, jnp.where(dying, 0, y)) == 0)
        beyond = jnp.where(extinct, 0, y + h * before)
        after = rates(t + h, beyond)
        (first, approach), (last, retreat) = (
            self._moving(t, y, before, control),
            self._moving(t + h, beyond, after, control),
        )
        # A run that starts on a threshold leaves it, and does not cross it.
        crossed = first.differ(last) & (first.below < first.above) & (approach != 0)
        i, j = jnp.argmax(crossed), jnp.argmax(extinct)
        gap = jnp.where(approach[i] > 0, first.above[i], first.below[i]) - first.values[i]
        gap, speed = jnp.where(crossed.any(), gap, 0), jnp.where(crossed.any(), approach[i], 1)
        gap, speed = jnp.where(extinct.any(), -y[j], gap), jnp.where(extinct.any(), before[j], speed)
        shift = change(gap) / jax.lax.stop_gradient(speed)

        far = FURTHER * h
        around = rates(t, y - far * before), rates(t + h, jnp.where(extinct, 0, y + far * before))
        jumped = (crossed.any() | extinct.any()) & is_a_jump((before, after), around)
        slides = (
            jumped
            & ~extinct.any()
            & jnp.any(crossed & (retreat / jnp.where(crossed, approach, 1) < -(epsilon() ** 0.4)))
        )
        beyond += jax.lax.stop_gradient(before - after) * shift
        return Passage(jnp.where(extinct, 0, beyond), jumped, slides, shift)

    def hide_a_jump(self, t: Array, y: Array, u: Array, lower: Array, upper: Array) -> Array:
        """Return whether, moving straight from this point, some unseen threshold is a jump that the bounds allow."""
        switches, size = self.switches, (y := self._read(y)).size
        point = jnp.concatenate([y, u])
        scales = jnp.where(point != 0, jnp.abs(point), 1)

        def inputs(z: Array) -> list[Array]:
            return [*self.numbers, t, z[:size], z[size:]]

        def results(z: Array) -> Array:
            values = switches.program.run(inputs(z), switches.program.outputs)
            return jnp.concatenate([jnp.ravel(value) for value in values], dtype=float)

        values, below, above = switches.bands(switches.unseen, inputs(point))
        levels = jnp.where(values - below < above - values, below, above)

        def is_jump(i: Array) -> Array:
            def gap_and_way(z: Array) -> tuple[Array, Array]:
                gap, slope = jax.value_and_grad(
                    lambda z: switches.bands(switches.unseen, inputs(z)).values[i] - levels[i]
                )(z)
                return gap / jnp.linalg.norm(slope * scales), slope * scales**2 / jnp.linalg.norm(slope * scales)

            z = jax.lax.fori_loop(0, _PROJECTIONS, lambda _, z: z - jnp.multiply(*gap_and_way(z)), point)
            step = epsilon() ** 0.55 * gap_and_way(z)[1]
            near, far = ((results(z - k * step), results(z + k * step)) for k in (1, FURTHER))
            slack = FURTHER * jnp.abs(step)
            allowed = jnp.all((z[size:] >= lower - slack[size:]) & (z[size:] <= upper + slack[size:]))
            # A guard against a population of zero is no part of the problem.
            return allowed & jnp.all((y <= 0) | (z[:size] > slack[:size])) & is_a_jump(near, far)

        return jax.lax.map(is_jump, jnp.arange(values.size)).any()
