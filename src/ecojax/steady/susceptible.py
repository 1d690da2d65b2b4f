"""The population before the outbreak: those infected at the start, back where they were susceptible."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.copies import with_fields
from ecojax.core.readings import states_of
from ecojax.steady.dependence import what_changes_read
from ecojax.steady.field import Field

_RARE = 1e-6


def _sources(field: Field, x: Array) -> Array:
    """For each state, the uninfected one that adds most per head to its new infections; or -1."""
    infected = field.is_infected
    without = jax.vmap(field.infections, out_axes=1)(x * (1 - jnp.eye(x.size)))
    fall = jnp.nan_to_num(1 - without / field.infections(x)[:, None], posinf=0, neginf=0)
    # A state that only helps transmission along is not depleted by it.
    depleted = (field.jacobian(x)[:, infected] < 0).any(axis=1)
    feeds = infected[:, None] & ~infected & (fall > 100 * _RARE)
    score = jnp.where(feeds & (depleted | ~(feeds & depleted).any(axis=1, keepdims=True)), fall / x, 0)
    return jnp.where(score.any(axis=1), jnp.argmax(score, axis=1), -1)


def _transfers(field: Field, moves: Array) -> Array:
    """Whether individuals move from each column's state to each row's. Shedding a pathogen is no such move.

    It is one if the column's losses and gains balance. Else it takes two of three signs: that the gains do not
    exceed the loss, that the receiving state passes something on, and that the two rates share a parameter.
    """
    reads = what_changes_read(field.problem)
    spread = states_of(field.problem).spread
    counter = spread([name not in field.names for name in reads])
    share = spread(
        list(spread([[bool(reads[one].numbers & reads[other].numbers) for other in reads] for one in reads]).T)
    )
    slack = 100 * _RARE * jnp.abs(jnp.diag(moves))
    gains = (moves > 0) & ~jnp.eye(len(moves), dtype=bool)
    surplus = moves[~counter].sum(axis=0)
    balanced = (jnp.abs(surplus) <= slack) | (jnp.abs(moves.sum(axis=0)) <= slack)
    passes_on = (gains & (moves > slack)).any(axis=0)
    signs = 1 * (surplus <= slack) + 1 * passes_on[:, None] + 1 * jnp.asarray(share)
    return gains & (balanced | (signs >= 2))


def susceptible_again(field: Field) -> Array:
    """A matrix that takes all the initial values to the field's with nobody infected."""
    whole = with_fields(field.between_pulses(), names=tuple(field.problem.initial))
    infected, start = whole.is_infected, whole.initial()
    x = jnp.where((start > 0) & ~infected, start, _RARE**2 * whole.scales().max())
    sources = _sources(whole, x)
    # With nobody to infect, what is left is the movement between states.
    moves = whole.jacobian(jnp.where(infected, x, 0))
    feeds = jnp.where(_transfers(field, moves) & infected & infected[:, None], moves, 0)

    def inherit(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sources, known = carry[0], jnp.where(carry[0] >= 0, feeds, 0)
        heirs = (sources < 0) & known.any(axis=1)
        return jnp.where(heirs, sources[jnp.argmax(known, axis=1)], sources), heirs.any()

    sources = jax.lax.while_loop(lambda carry: carry[1], inherit, (sources, jnp.array(True)))[0]
    matrix = jnp.where(infected, jnp.arange(x.size)[:, None] == sources, jnp.eye(x.size))
    # A counter has no one to give back, unless it is a stage that only a delay empties.
    kept = field.places
    return matrix[kept] * (np.isin(np.arange(x.size), kept) | (infected & field.has_delays))
