"""The next-generation matrices of a model with delays.

A lag changes when cases arise and not how many, so each term counts as it does at rest. But in

    E' = f(t) - exp(-d tau) f(t - tau) - d E,    I' = exp(-d tau) f(t - tau) - gamma I

the delayed terms are *copies* of the new infections f, which move them on. Taken for transitions, they would have
the infectious breed outside the next generation. A copy is known by varying with the states just as f does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.runtime.lanes import one_by_one
from ecojax.runtime.precision import epsilon
from ecojax.steady.field import Field


def _whole(field: Field) -> Field:
    """With the counters, since a latent stage that no rate reads may still be where the infections are named."""
    return Field(field.problem, field.mean, field.multiple, tuple(field.problem.initial), field.infected, field.kind)


class WithCopies(Field):
    """A field that knows which of its delayed terms are copies. Both arrays run over all infected states.

    Attributes:
        copies: for each lag, how much of each column's new infections is in each row's rate.
        unclear: the states with a delayed term that may or may not be new infections.
    """

    copies: Array
    unclear: Array

    def _own(self) -> np.ndarray:
        """Where this field's infected states are among all."""
        return np.searchsorted(np.flatnonzero(_whole(self).is_infected), self.places[self.is_infected])

    def _declared(self, x: Array) -> Array:
        whole = _whole(self)
        return whole.infections(self._with_all(x))[whole.is_infected]

    def infections(self, x: Array) -> Array:
        """With those that arrive in a state after a lag."""
        declared = self._declared(x)
        arrivals = declared + jnp.maximum(self.copies.sum(axis=0), 0) @ declared
        return jnp.zeros(self.size).at[np.flatnonzero(self.is_infected)].set(arrivals[self._own()])

    def unclear_states(self) -> Array:
        return jnp.zeros(self.size, dtype=bool).at[np.flatnonzero(self.is_infected)].set(self.unclear[self._own()])

    def generation(self, x: Array) -> tuple[Array, Array]:
        """F, the new infections, and V, the other transitions."""
        infected, own, lags = np.flatnonzero(self.is_infected), self._own(), self.lags()[:, None, None]
        declared, net = jax.jacfwd(self._declared)(x)[:, infected], jax.jacfwd(self.rates)(x)[infected][:, infected]
        copied = self.copies[:, own] @ declared
        new = declared[own] + copied.sum(axis=0)
        transitions = new - net

        # A stage that is left only when its lag is over has no net rate at rest. It holds what came in during the lag.
        delayed, named = (
            self.delayed_slopes(terms, x)[:, infected][:, :, infected]
            for terms in (self.rates_after, self.infections_after)
        )
        is_stage = jnp.abs(net).sum(axis=1) < epsilon() ** 0.6 * jnp.abs(delayed).sum(axis=(0, 2))
        # The second term is 0, but has the derivative in a death rate that is.
        stays = lags + jnp.diag(transitions)[:, None] * lags**2 / 2
        entered = -jnp.sum(stays * (named + copied), axis=0)
        held = jnp.eye(infected.size) + jnp.sum(stays * delayed, axis=0) + entered
        return jnp.where(is_stage[:, None], entered, new), jnp.where(is_stage[:, None], held, transitions)


class _Slopes(NamedTuple):
    """Of the infected states' terms, with samples along the last axis.

    Attributes:
        declared: of the new infections.
        rest: of the rates less those.
        delayed: for each lag, the part of `rest` that is read with it.
    """

    declared: Array
    rest: Array
    delayed: Array


def _slopes(whole: Field, x: Array, way: Array) -> _Slopes:
    def terms(x: Array, past: Array) -> Array:
        declared = whole.infections_after(x, past)
        return jnp.stack([declared, whole.rates_after(x, past) - declared])[:, whole.is_infected]

    def along(moves: Array) -> Array:
        """The present moves by the first entry, and each lag's past by one of the others."""
        past, moved = jax.jvp(whole.past_at, (x,), (way,))
        return jax.jvp(terms, (x, jnp.tile(past, (moves.size - 1, 1))), (moves[0] * way, moves[1:, None] * moved))[1]

    slopes = jax.vmap(along)(jnp.eye(whole.lags().size + 1))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return _Slopes(slopes[:, 0].sum(axis=0), slopes[:, 1].sum(axis=0), slopes[1:, 1])


@one_by_one
def _pseudo_inverses(matrices: Array) -> Array:
    def inverse(matrix: Array) -> Array:
        sizes = jnp.abs(matrix).max(axis=1)
        sizes = jnp.where(sizes > 0, sizes, 1)
        return jnp.linalg.pinv(matrix / sizes[:, None], rtol=epsilon() ** 0.5) / sizes

    return jax.lax.map(inverse, matrices)


def _sampled(whole: Field) -> _Slopes:
    """The first axis is for points without infection and with it, and the second for two points with one direction."""
    infected, count = whole.is_infected, 2 * int(whole.is_infected.sum()) + 8
    first, second, ways = whole.probes(3 * count).reshape(3, count, -1)
    infects = jax.lax.stop_gradient(jax.jacfwd(whole.infections)(first[0])).any(axis=0) & infected
    points = jnp.stack([first, second]) * np.stack([~infected, np.ones_like(infected)])[:, None, None]
    of_points = jax.vmap(lambda x, way: _slopes(whole, x, way), out_axes=-1)
    return jax.vmap(jax.vmap(lambda x: of_points(x, ways * infects)))(points)


def with_copies(field: Field) -> WithCopies:
    slopes, frozen = _sampled(_whole(field)), jax.lax.stop_gradient
    declared, rest, delayed = (part[:, 0] - part[:, 1] for part in slopes)
    sizes = jnp.abs(slopes.declared) + jnp.abs(slopes.rest) + jnp.abs(slopes.delayed).sum(axis=2)
    rounding = epsilon() ** 0.75 * sizes.max(axis=(1, 3))

    def varies(differences: Array) -> Array:
        return jnp.abs(differences).max(axis=-1) > rounding

    declared = jnp.where(varies(declared)[..., None], declared, 0)
    inverse = _pseudo_inverses(frozen(declared))[:, None]
    # The second product corrects the first by nothing, but gives its derivatives.
    shares = frozen(delayed) @ inverse
    misfit = delayed - shares @ declared[:, None]
    shares += misfit @ inverse
    fits = ~varies(jnp.maximum(jnp.abs(misfit) - epsilon() ** 0.4 * jnp.abs(delayed), 0).max(axis=1))

    # Points without infection decide. Where there is nobody else to vary, as in beta*I*(1 - I), the others do.
    is_varied = varies(jnp.abs(delayed).max(axis=1)) & varies(rest)
    is_copy = is_varied & fits & jnp.stack([jnp.ones_like(fits[0]), ~is_varied[0]])
    copies = jnp.where(is_copy[:, None, :, None], shares, 0).sum(axis=0)

    # A rate may hold its declared term with a delay, in place of that term or beside it.
    is_restated = (jnp.diag(copies.sum(axis=0)) > epsilon() ** 0.4) & (
        is_copy & varies(rest - delayed.sum(axis=1))
    ).any(axis=0)
    # Nothing tells a copy from a transition if the new infections are linear.
    is_linear = ~declared.any() & varies(jnp.abs(slopes.delayed.sum(axis=2)).max(axis=1)).any(axis=0)
    unclear = (is_varied[0] & ~fits[0]) | is_restated | is_linear
    return WithCopies(
        field.problem, field.mean, field.multiple, field.names, field.infected, field.kind, copies, unclear
    )
