"""Non-negative roots of a vector field, from many starts on each face of the orthant."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from ecojax.runtime.linear import solve_linear, solve_positive
from ecojax.runtime.precision import epsilon, smallest_normal
from ecojax.steady.field import Field
from ecojax.steady.period_map import is_unfed, nearly_zero
from ecojax.steady.transit import surplus

# Roots that agree to this share in every state are one.
SAME = 1e-5
# Up to this many states, a search can afford hundreds of starts.
FEW_STATES = 20
_ITERATIONS = 50
_LARGEST_FACTOR = 10.0


def _precision(power: float) -> float:
    return epsilon() ** power


def balance(field: Field, conserved: Array, present: Array, x: Array) -> Array:
    """Zero at an equilibrium. Rates per head have no root at zero to draw the search off the face."""
    rates = field.rates(jnp.where(present, x, nearly_zero()))
    per_head = rates / x
    if field.is_map:
        # Growth over a period is an exponential, on which Newton's method would crawl.
        per_head = jnp.where(per_head > -1, jnp.log1p(per_head), per_head)
    # Only a coincidence could stop an inflow, and each integration spent looking for one is costly.
    inflow = jnp.nan if field.kind == "periodic" else rates
    rates = jnp.where(present, per_head, jnp.where(is_unfed(rates), 0, inflow))
    return jnp.concatenate([rates, conserved @ surplus(field, jnp.where(present, x, 0))]) if len(conserved) else rates


def _void_rates(field: Field, present: Array) -> Array:
    """Those that are only rounding all over the face, as mu*N - mu*S is if N = S."""
    sampled = jax.vmap(lambda x: field.motions(jnp.where(present, x, nearly_zero())) / x)(field.probes(2))
    return present & (jnp.abs(sampled) <= 8 * epsilon() * field.pace()).all(axis=(0, 1))


def equations_on(field: Field, conserved: Array, present: Array) -> tuple[Callable[[Array], Array], Array | None]:
    """The `balance` without the void rates, and the rounding in each of its entries that may hide a root's absence."""
    void, totals = _void_rates(field, present), (0, len(conserved))
    # Far enough out, what a map adds to a state is lost in rounding, and every point would pass for a root.
    rounding = epsilon() * jnp.pad(present & ~void, totals) if field.is_map else None
    return lambda x: jnp.where(jnp.pad(void, totals), 0, balance(field, conserved, present, x)), rounding


def relative_step(function: Any, x: Array, rounding: Array | None = None) -> tuple[Array, Array]:
    """The Gauss-Newton step as a fraction of each entry, and the residual relative to its terms.

    That residual is at least what the `rounding` in each value could hide.
    """
    values, slopes = jax.vmap(lambda way: jax.jvp(function, (x,), (way,)), out_axes=(None, 1))(jnp.diag(x))
    slopes = jax.lax.stop_gradient(jnp.nan_to_num(slopes, posinf=0, neginf=0))
    sizes = jnp.sum(jnp.abs(slopes), axis=1) + jax.lax.stop_gradient(1e-6 * jnp.abs(values))
    hidden = 0 if rounding is None else rounding / (sizes + smallest_normal())
    # A row that only the tiny absent states feed says nothing.
    sizes = jnp.where(sizes > smallest_normal() ** 0.18, sizes, 1)
    slopes, values = slopes / sizes[:, None], values / sizes
    few = x.size <= FEW_STATES
    normal = jnp.sum(slopes[:, :, None] * slopes[:, None, :], axis=0) if few else slopes.T @ slopes
    normal += _precision(0.85) * jnp.diag(jnp.diag(normal) + _precision(0.85))
    downhill = -jnp.sum(slopes * values[:, None], axis=0)
    step = solve_positive(normal, downhill[:, None])[0][:, 0] if few else solve_linear(normal, downhill)
    return step, jnp.max(jnp.abs(values) + hidden)


class RelativeNewton(optx.AbstractRootFinder):
    """Newton steps that change no entry by more than a factor, so that entries stay positive at any scale."""

    rtol: float
    rounding: Array | None = None
    atol: float = 0.0
    norm: Any = optx.max_norm

    def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Any:
        return jnp.ones(2)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        step, residual = relative_step(lambda x: fn(x, args)[0], y, self.rounding)
        factor = jnp.clip(1 + step, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        return y * factor, jnp.stack([self.norm(step), residual]), None

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return ~(state[0] > self.rtol), optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return y, aux, {}


class Starts(NamedTuple):
    """For each start, which states are present, and their factors on the states' scales."""

    present: Any
    factors: Any


def all_faces(size: int) -> np.ndarray:
    return np.array(list(itertools.product([False, True], repeat=size)), dtype=bool).reshape(2**size, size)


def starts_on(faces: np.ndarray, count: int) -> Starts:
    """The initial values, then points spread over up to 16 orders of magnitude around them."""
    random = np.random.default_rng(0)
    spread = np.resize([1.0, 2.0, 1.0, 4.0], count)[:, None]
    shift = np.resize([0.0, 0.0, 3.0, 4.0, 0.0, 0.0, 7.0, 2.0], count)[:, None] * random.uniform(
        -1, 1, (len(faces), count, 1)
    )
    powers = spread * random.uniform(-1, 1, (len(faces), count, faces.shape[1])) + shift
    # Among many states, some would always start far from the rest.
    powers = powers if faces.shape[1] <= FEW_STATES else (powers + 3 * shift) / 4
    powers[:, 0] = 0
    return Starts(np.repeat(faces, count, axis=0), 10 ** powers.reshape(-1, faces.shape[1]))


def find_roots(field: Field, conserved: Array, starts: Starts) -> tuple[Array, Array]:
    """Where each start ends, and whether that is a root."""

    def find(present: Array, factors: Array) -> tuple[Array, Array]:
        equations, rounding = equations_on(field, conserved, present)
        found: Any = optx.root_find(
            lambda x, _: equations(x),
            RelativeNewton(_precision(0.75), rounding=rounding),
            field.scales() * factors,
            max_steps=_ITERATIONS,
            throw=False,
        )
        # A start that slid towards a smaller face has found nothing on this one.
        inside = found.value > smallest_normal() ** 0.13 * field.scales()
        # A run may settle on an orbit whose period begins in a far deeper trough.
        inside = jnp.all(inside | ((field.kind == "periodic") & (found.value > field.scales() * factors / 2)))
        return jnp.where(present, found.value, 0), inside & jnp.all(found.state < _precision(0.44))

    # Side by side, every integration would take as many steps as the slowest.
    if field.size > FEW_STATES or field.kind == "periodic":
        return jax.lax.map(lambda start: find(*start), starts)
    return jax.vmap(find)(*starts)
