"""The R0 of a seasonal model for many members at once, one in each vector lane.

Most of the general search goes into the disease-free orbit. That is known if the hosts have the problem's own rates,
and is unique if those are linear. A member that is neither, or whose fixed steps miss the tolerance, gets NaN here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.ensembles.evaluate import R0_outputs
from ecojax.ensembles.job import Job
from ecojax.runtime.kernels import kernel
from ecojax.runtime.precision import epsilon
from ecojax.steady.averaging import Mean
from ecojax.steady.examination import field_of
from ecojax.steady.field import Field
from ecojax.steady.next_generation import reproduction
from ecojax.steady.runs import course
from ecojax.steady.seasons import differs_in_later_periods, without_costs
from ecojax.structure.forcing import even_coarseness
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import is_age_structured, system_of

LANES, STEPS = 64, (128, 1024)
_MOST_STATES, _MOST_TRIALS = 8, 20
# The powers that bring out a matrix's largest eigenvalue, and that take the hosts to their orbit, as squarings.
_TO_THE_LARGEST, _TO_THE_ORBIT = 12, 20


class Reference(NamedTuple):
    """The problem's own field and R0, and its disease-free orbit at each quarter of a step."""

    field: Field
    R0: Scalar
    orbit: Float[Array, "times states"]


def reference_of(job: Job, steps: int) -> Reference | None:
    """Return None unless the model is small, and has smooth seasons and one disease-free orbit."""
    if is_age_structured(job.problem) or job.problem.pulses:
        return None
    try:
        field, switches = field_of(job.problem, False, "R0"), switches_of(without_costs(job.problem), None)
    except InputError:  # The members may repeat, though the problem's own values do not.
        return None
    if not field.is_map or field.size > _MOST_STATES or switches.in_time or switches.crossed or switches.roots:
        return None
    found = reproduction(field)
    if not 0 < found.R0 < np.inf or np.isfinite(found.numbers).sum() > 1:
        return None
    return Reference(field, found.R0, course(field, found.state, np.linspace(0, 1, 4 * steps + 1)))


def _product(one: Float[Array, "i j members"], other: Float[Array, "j k members"]) -> Float[Array, "i k members"]:
    """Multiply matrices that have the members along their last axis."""
    return sum((one[:, k, None] * other[k] for k in range(1, len(other))), one[:, 0, None] * other[0])


def _rk4_step(slopes: Array, h: Array, y: Array) -> Array:
    """Take one step of RK4 for `y' = slopes y`, from those at its beginning, middle and end."""
    first = _product(slopes[0], y)
    second = _product(slopes[1], y + h / 2 * first)
    third = _product(slopes[1], y + h / 2 * second)
    return y + h / 6 * (first + 2 * (second + third) + _product(slopes[2], y + h * third))


def _monodromy(slopes: Array, period: Array) -> Array:
    def step(k: Array, y: Array) -> Array:
        return _rk4_step(jax.lax.dynamic_slice_in_dim(slopes, 2 * k, 3), period / (len(slopes) // 2), y)

    return jax.lax.fori_loop(0, len(slopes) // 2, step, jnp.eye(slopes.shape[1])[..., None] + 0 * slopes[0])


def _power(matrix: Array, squarings: int) -> Array:
    def squared(_: int, power: Array) -> Array:
        return (square := _product(power, power)) / jnp.abs(square).max(axis=(0, 1))

    return jax.lax.fori_loop(0, squarings, squared, matrix / jnp.abs(matrix).max(axis=(0, 1)))


def _growth(slopes: Array, period: Array) -> Array:
    """Return the logarithm of the largest multiplier, or NaN if another is too near it to tell."""
    matrix = _monodromy(slopes, period)
    image = _product(matrix, mode := _power(matrix, _TO_THE_LARGEST).sum(axis=1, keepdims=True))
    radius = image.sum(axis=(0, 1)) / mode.sum(axis=(0, 1))
    is_mode = (jnp.abs(image - radius * mode) <= epsilon() ** 0.6 * image.max(axis=0)).all(axis=(0, 1))
    return jnp.where(is_mode, jnp.log(radius), jnp.nan)


def _at(field: Field, share: Array) -> Field:
    return with_fields(field, kind="ode", mean=Mean.at(share * field.period().length))


def _agree(one: Array, other: Array) -> Array:
    return (jnp.abs(one - other) <= epsilon() ** 0.75 * jnp.abs(one).max(axis=0)).all()


def _host_equations(reference: Reference, field: Field) -> tuple[Array, Array, Array]:
    """Return at each time the hosts' rates as a matrix that acts on them and on 1, in the units of their scales.

    Also return whether they are that linear, and whether they are the reference's.
    """
    hosts, own = np.flatnonzero(~field.is_infected), reference.field
    scales, shares = own.scales(), jnp.linspace(0, 1, len(reference.orbit))
    first, second = own.probes(2)[:, hosts] / scales[hosts] * np.c_[[1, 3]]

    def rates(field: Field, share: Array, x: Array) -> Array:
        return (_at(field, share).rates(jnp.zeros(field.size).at[hosts].set(x) * scales) / scales)[hosts]

    def at(share: Array) -> tuple[Array, Array, Array, Array]:
        slopes = jax.jacfwd(rates, 2)(field, share, first)
        inflow = rates(field, share, first) - slopes @ first
        matrix = jnp.pad(jnp.column_stack([slopes, inflow]), ((0, 1), (0, 0)))
        return matrix, rates(field, share, second), slopes @ second + inflow, rates(own, share, second)

    matrices, true, linear, theirs = jax.vmap(at)(shares)
    is_same = _agree(true, theirs) & (field.initial() == own.initial()).all()
    return matrices, _agree(true, linear), is_same & (field.period().length == own.period().length)


def _orbits(reference: Reference, matrices: Array, period: Array) -> tuple[Array, Array]:
    """Return the periodic states of linear hosts at each half step, and whether they attract all others."""
    power = _power(_monodromy(matrices, period), _TO_THE_ORBIT)
    attracts = (jnp.abs(power[:, :-1]) <= epsilon() * power[-1, -1]).all(axis=(0, 1))

    def step(y: Array, k: Array) -> tuple[Array, Array]:
        return _rk4_step(jax.lax.dynamic_slice_in_dim(matrices, 2 * k, 3), period / (len(matrices) // 2), y), y

    last, path = jax.lax.scan(step, power[:, -1:] / power[-1, -1], jnp.arange(len(matrices) // 2))
    hosts, path = np.flatnonzero(~reference.field.is_infected), jnp.concatenate([path, last[None]])[:, :-1, 0]
    states = jnp.zeros((len(path), reference.field.size, period.size)).at[:, hosts].set(path)
    return states * reference.field.scales()[:, None], attracts & (path >= 0).all(axis=(0, 1))


@kernel
def numbers(job: Job, reference: Reference, values: Float[Array, "members names"]) -> Named:
    """Return each member's R0, and which states are present on its disease-free orbit."""
    infected, steps = np.flatnonzero(reference.field.is_infected), len(reference.orbit) // 4

    def member(row: Array) -> Field:
        return with_fields(reference.field, problem=job.member(row))

    def examine(row: Array) -> tuple[Array, ...]:
        (begin, length, *_), x = (field := member(row)).period(), field.probes(1)[0]
        repeats = ~differs_in_later_periods(
            field.problem, lambda t: field.mean_rates(x, t[None]), length, lambda shares: begin + shares * length
        )
        reach = system_of(without_costs(field.problem)).reach
        is_resolved = reach is None or even_coarseness(reach, begin, length, steps // 2) <= 1
        return length, repeats & is_resolved, *_host_equations(reference, field)

    def linearise(row: Array, orbit: Array) -> Array:
        def at(share: Array, x: Array) -> Array:
            field = _at(member(row), share)
            slopes = jax.jacfwd(lambda x: jnp.stack([field.infections(x), field.rates(x)])[:, infected])(x)
            return slopes[:, :, infected] + jnp.where(field.rates(x)[infected].any(), jnp.nan, 0)

        return jax.vmap(at, out_axes=1)(jnp.linspace(0, 1, len(orbit)), orbit)

    period, is_sound, matrices, is_linear, is_same = jax.vmap(examine, out_axes=-1)(values)
    orbits, attracts = _orbits(reference, matrices, period)
    orbits = jnp.where(is_same, reference.orbit[::2, :, None], orbits)
    new, net = jax.vmap(linearise, (0, -1), -1)(values, orbits)

    def secant(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        last, old, now, _, trials = carry
        growth = _growth(net + (now - 1) * new, period)
        slope = jnp.where(now == last, carry[3], (growth - old) / (now - last))
        moves = jnp.abs(growth / slope) > epsilon() ** 0.6 * now
        return now, growth, jnp.where(moves, jnp.clip(now - growth / slope, now / 4, 4 * now), now), slope, trials + 1

    guess = jnp.full(len(values), 1 / reference.R0)
    first: tuple[Array, ...] = guess, _growth(net + (guess - 1) * new, period), 1.1 * guess, guess, jnp.array(0)
    _, growth, infectivity, slope, _ = jax.lax.while_loop(
        lambda c: (c[0] != c[2]).any() & (c[4] < _MOST_TRIALS), secant, first
    )
    coarser = _growth((net + (infectivity - 1) * new)[::2], period)
    is_sound &= (is_same | (is_linear & attracts)) & (slope > 0)
    is_sound &= jnp.abs(growth) + jnp.abs(coarser - growth) <= job.tolerance * slope * infectivity
    found = jnp.where(is_sound, 1 / infectivity, jnp.nan)
    return jax.vmap(lambda number, state: R0_outputs(reference.field, number, state, False))(found, orbits[0].T)
