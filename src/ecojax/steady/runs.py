"""Simulations of a vector field: accurate ones to draw, and rough ones to see where they settle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.copies import with_fields
from ecojax.core.named import Named
from ecojax.core.readings import constant_controls, controls_of, initial_vector, states_of
from ecojax.runtime.kernels import kernel
from ecojax.runtime.linear import solve_linear
from ecojax.runtime.precision import epsilon, smallest_normal
from ecojax.steady.field import Field
from ecojax.stepping.adaptive import integrate
from ecojax.stepping.event import Flow
from ecojax.stepping.solvers import TSIT5
from ecojax.systems.choose import system_of

_STAGES, _STEPS_PER_STAGE = 4, 400
_TOLERANCE = 2e-2
# Each implicit step factorises a dense matrix.
_MOST_IMPLICIT_STATES = 100
_PERIODS_PER_STAGE = dict(discrete=400, periodic=30)
_GAMMA = 1 + 0.5**0.5


@kernel
def orbit(field: Field, x: Array, times: Array) -> Array:
    """The states at `times`, from `x`; NaN after a failure."""
    floor = jnp.full(x.size, smallest_normal() ** 0.3) + 1e-9 * (x == 0) * field.scales()
    flow = Flow(TSIT5, lambda t, y, u: field.rates(y), times, times.size - 1, lambda k: lambda t, y: t, 1e-7, floor)
    return integrate(flow, x).values


@kernel
def delayed_orbit(field: Field, before: Array, x: Array, times: Array) -> Array:
    """As `orbit`, for a model with delays whose states were `before` until the start."""
    problem, kept, controls = field.problem, field.places, constant_controls(field.problem)
    history, initial = (states_of(problem).named(initial_vector(problem).at[kept].set(own)) for own in (before, x))
    bare = with_fields(problem, running_cost=None, terminal_cost=None, constraints=(), pulses=(), periods=None)
    history = Named(vars(history) | vars(controls_of(problem).named(controls)))
    run = with_fields(bare, initial=Named(initial), history=history, start=field.begin(), horizon=times[-1])
    path = system_of(run, apart=False).follow(run.start + times, times.size - 1, lambda _: lambda t: controls, 1e-7)
    return path.values[:, kept]


@kernel
def iterates(field: Field, x: Array, periods: Array) -> Array:
    """The states of a map after each of some rising numbers of periods."""

    def advance(x: Array, count: Array) -> tuple[Array, Array]:
        x = jax.lax.fori_loop(0, count, lambda _, x: field.image(x), x)
        return x, x

    return jax.lax.scan(advance, x, jnp.diff(periods, prepend=0))[1]


course = kernel(Field.course)


class Run(NamedTuple):
    """Some points on the way, of which the last is the end; and whether nothing moves there."""

    points: Array
    settled: Array


def _settle(field: Field, x: Array) -> Run:
    """By the Rosenbrock method ROS2 (Verwer and others 1999), whose steps grow without limit as the motion ends."""
    eps = epsilon()
    floor, pace = eps**0.65 * field.scales(), field.pace() + smallest_normal() ** 0.2
    longest = eps**-0.7 / pace

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, h, count = carry
        rates, matrix = field.rates(y), jnp.eye(y.size) - _GAMMA * h * field.jacobian(y)
        absent = (y == 0) & ~(rates > 0)

        def stage(rates: Array) -> Array:
            return jnp.where(absent, 0, solve_linear(matrix, jnp.where(absent, 0, rates)))

        first = stage(rates)
        second = stage(field.rates(jnp.maximum(y + h * first, 0)) - 2 * first)
        after = y + h * (1.5 * first + 0.5 * second)
        ratio = jnp.max(jnp.abs(h * (first + second) / 2) / (_TOLERANCE * (jnp.maximum(y, after) + floor)))
        ratio = jnp.where(jnp.isfinite(ratio), ratio, 1e4)
        return jnp.where(ratio <= 1, jnp.maximum(after, 0), y), h * jnp.clip(0.9 * ratio**-0.5, 0.1, 2), count + 1

    def advance(carry: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        start = (*carry, jnp.array(0))
        y, h, _ = jax.lax.while_loop(lambda c: (c[1] < longest) & (c[2] < _STEPS_PER_STAGE), attempt, start)
        return (y, h), y

    (y, h), points = jax.lax.scan(advance, (x, 1e-3 / pace), jnp.arange(_STAGES))
    at_rest = jnp.abs(field.rates(y)) <= eps**0.45 * (jnp.abs(field.jacobian(y)) @ (y + floor)) + pace * floor
    return Run(points, (h >= longest) & at_rest.all())


def _run_for_long(field: Field, x: Array) -> Run:
    """Explicit steps may give out before the end, so whether it has settled is left to Newton's method."""
    times = jnp.append(0, 4.0 ** jnp.arange(1, 9)) / (field.pace() + smallest_normal() ** 0.2)
    path = orbit.function(field, x, times)
    return Run(jnp.maximum(path[jnp.isfinite(path).all(axis=1).sum() - 1], 0)[None], jnp.array(False))


def _iterate(field: Field, x: Array) -> Run:
    floor = epsilon() ** 0.65 * field.scales()

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, _, count = carry
        image = field.image(y)
        is_sound, at_rest = jnp.isfinite(image).all(), (jnp.abs(image - y) <= epsilon() ** 0.75 * (y + floor)).all()
        return jnp.where(is_sound, image, y), at_rest, jnp.where(is_sound & ~at_rest, count - 1, 0)

    def advance(y: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        start = y, jnp.array(False), jnp.array(_PERIODS_PER_STAGE[field.kind])
        y, at_rest, _ = jax.lax.while_loop(lambda carry: carry[2] > 0, step, start)
        return y, (y, at_rest)

    points, at_rest = jax.lax.scan(advance, x, jnp.arange(_STAGES))[1]
    return Run(jnp.maximum(points, 0), at_rest[-1] & (points[-1] >= 0).all())


@kernel
def settle(field: Field, origins: Array) -> Run:
    run = _iterate if field.is_map else _settle if field.size <= _MOST_IMPLICIT_STATES else _run_for_long
    return jax.lax.map(lambda x: run(field, x), origins)
