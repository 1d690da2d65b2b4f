"""The units in which a search sees its decisions, its cost and its rows. No bound or constant that is idle sets one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, each, namespace
from ecojax.optimization.transcription.condition_rows import CONDITION_BLOCKS
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.layout import Layout
from ecojax.optimization.transcription.nlp import Scales
from ecojax.runtime.precision import epsilon

# A control's natural size is sought within so many decades of 1, by so many bisections.
_DECADES, _BISECTIONS = 15.0, 10


def natural_sizes(layout: Layout) -> Float[Array, " columns"]:
    """Return the size of each column that the model itself suggests, or else its range.

    For a control that is the least change which would move a state or the cost by its own size over the horizon.
    """
    system, space, horizon = layout.system, layout.space, layout.space.horizons[1]
    width = space.upper - space.lower

    def rates(t: Scalar, y: Array, u: Array) -> Array:
        flow = system.rates(t, system.at_rest(y, u), u)
        if (pulses := system.pulses) is None:
            return flow
        return flow + jnp.nan_to_num(pulses.act(t, y, u, jnp.ones(pulses.count, dtype=bool)) - y) / horizon

    def least_change(at: tuple[Scalar, Array, Array, Array]) -> Scalar:
        t, y, counts, control = at

        def bisect(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # The first turn finds the rates at rest, so that one trace of the model serves.
            (low, high), resting = state[:2], state[2]
            middle, is_own = (low + high) / 2, jnp.arange(space.controls) == control
            change = jnp.where(is_own & (k > 0), space.ways * 10**middle, 0)
            found = rates(t, y, jnp.clip(space.idle + change, space.lower, space.upper))
            resting = jnp.where(k > 0, resting, found)
            size = jnp.abs(y[-found.size :]) + horizon * jnp.abs(resting)
            matters = jnp.any(counts[-found.size :] & (size > 0) & ~(horizon * jnp.abs(found - resting) <= size))
            return jnp.where(matters | (k == 0), low, middle), jnp.where(matters, middle, high), resting

        unknown = jnp.zeros(jax.eval_shape(rates, t, y, space.idle).shape)
        high = jax.lax.fori_loop(0, 1 + _BISECTIONS, bisect, (-_DECADES, _DECADES, unknown))[1]
        return jnp.where(high < _DECADES, 10**high, jnp.inf)

    # A state that starts empty has no size yet, so it counts only if no other does. A control may also act only later.
    y, count = system.initial(), space.controls
    largest = jnp.max(jnp.abs(y[: system.size]), initial=0.0)
    is_empty, every = (y == 0) & (np.arange(y.size) < system.size), np.ones(y.size, dtype=bool)
    filled, times = jnp.where(is_empty, jnp.where(largest > 0, largest, 1), y), jnp.array([0, 0, 0.37])
    points = space.start + horizon * times, jnp.stack([y, y, filled]), jnp.stack([~is_empty, every, every])
    trials = *(jnp.repeat(part, count, axis=0) for part in points), np.tile(np.arange(count), times.size)
    found = jax.lax.map(least_change, trials).reshape(times.size, count) if count else width[None]
    found = jnp.take_along_axis(found, jnp.isfinite(found).argmax(axis=0)[None], axis=0)[0]
    lower, upper, given = space.choices
    found = jnp.concatenate([found, jnp.where(given, abs(given), jnp.inf)])
    found = jnp.minimum(found, jnp.concatenate([width, upper - lower]))
    found = jnp.where(jnp.isfinite(found), found, 1)
    return space.columns(found[:count], space.constants(found[count:], space.horizons[1], 1.0))


def units_for(space: DecisionSpace, sizes: Float[Array, " columns"]) -> Float[Array, " columns"]:
    """Return the unit of each column: its range, unless that is far wider than its size."""
    lower, upper = space.box()
    return namespace(sizes).where(upper - lower <= settings.WIDEST_RANGE * sizes, upper - lower, sizes)


def sizes_at(setup: Setup, candidate: Candidate) -> Float[Array, " columns"]:
    """Return the size of each column: its natural one, or as far as a candidate takes it."""
    xp, decisions = candidate.xp, candidate.iterate.decisions
    origin = xp.clip(0, *setup.space.box())
    extent = xp.where(candidate.nlp.grid.used[:, None], xp.abs(decisions - origin), 0).max(axis=0)
    return xp.fmax(setup.sizes, extent)


def _response_to_decisions(setup: Setup, candidate: Candidate) -> Scalar:
    """Return what the cost changes by if every decision is perturbed."""
    xp, decisions = candidate.xp, candidate.iterate.decisions
    move = settings.PERTURBATION * candidate.nlp.scales.decisions
    both = xp.stack([decisions, decisions + xp.where(decisions + move > setup.space.box()[1], -move, move)])
    change = xp.ptp(each(lambda tried: candidate.with_iterate(decisions=tried).by_fixed_steps().cost, both))
    return xp.where(xp.isfinite(change), change, 0)


def _cost_size(setup: Setup, candidate: Candidate, is_optimum: bool) -> Scalar:
    """Return the size of the cost. It is the cost itself, unless that is next to 0 or mostly a constant."""
    xp, truth = candidate.xp, candidate.replay
    cost, least, varying = xp.abs(truth.cost), truth.least_cost_size, truth.varying_cost
    size = xp.maximum(cost, least)
    has_collapsed = size <= epsilon() ** 0.5 * candidate.nlp.scales.cost if is_optimum else cost <= least
    is_unclear = has_collapsed | (settings.MOST_CONSTANT * varying < cost)
    response = branch(is_unclear, lambda: _response_to_decisions(setup, candidate), 0 * cost)
    if is_optimum:
        # Unstable dynamics amplify that response, so it counts only where nothing else gives a size.
        size = xp.where(size <= epsilon() * response, settings.SHARE_OF_PERTURBATION * response, size)
    else:
        # A start that costs nothing may be far from the optimum. The response is extrapolated as if it were quadratic.
        size = xp.maximum(size, has_collapsed * response / settings.PERTURBATION**2)
    changeable = settings.MOST_CONSTANT * xp.maximum(varying, response / settings.PERTURBATION)
    rounding = settings.ROUNDINGS_IN_A_COST * epsilon() * cost / candidate.nlp.tolerance
    return xp.where(changeable < cost, xp.clip(rounding, changeable, cost), size)


def pace_at_events(candidate: Candidate) -> Float[Array, " conditions"]:
    """Return how far each condition would move over the horizon, at its fastest beside an event; or else infinity.

    That limits its size, since between events a state may go very far from its level.
    """
    grid, xp = candidate.nlp.grid, candidate.xp
    is_event = grid.marks.acting.any(axis=1) & grid.marks.is_free
    paces = xp.abs(xp.diff(candidate.replay.excesses, axis=0)) / grid.widths[:, None]
    is_beside = (xp.roll(is_event, -1) | xp.roll(is_event, 1))[:, None] & xp.isfinite(paces)
    fastest = xp.where(is_beside, paces, 0).max(axis=0)
    return xp.where(fastest > 0, fastest, xp.inf)


def scales_for(setup: Setup, candidate: Candidate, is_optimum: bool, least: ArrayLike) -> Scales:
    """Return the scales that a candidate's replay calls for. That of the cost is at `least` so much."""
    xp, old, truth = candidate.xp, candidate.nlp.scales, candidate.replay
    scales = old._replace(decisions=units_for(setup.space, sizes_at(setup, candidate)))
    cost = _cost_size(setup, candidate.with_nlp(scales=scales), is_optimum)
    cost = xp.where(cost > 0, xp.maximum(cost, least), old.cost)
    scales = scales._replace(cost=cost, constant=xp.where(cost < xp.abs(truth.cost), truth.cost, 0))
    if setup.dims.blocks:
        sizes = xp.maximum(truth.limits, truth.term_sizes)
        # A pulse's condition has no size where the time alone decides it.
        is_condition = np.array([block in CONDITION_BLOCKS for block in setup.dims.blocks])
        sizes = xp.where((sizes == 0) & is_condition, old.constraints, sizes)
        if truth.excesses is not None:
            paces = pace_at_events(candidate)
            own = (np.cumsum(is_condition) - 1) % paces.size
            sizes = xp.where(is_condition, xp.minimum(sizes, paces[own]), sizes)
        shrunk = settings.FASTEST_SHRINKING * old.constraints
        sizes = xp.maximum(sizes, shrunk) if is_optimum else xp.where(sizes > 0, sizes, 1)
        violations = xp.where(truth.limits > settings.NEGLIGIBLE_LIMIT * sizes, truth.limits, sizes)
        scales = scales._replace(constraints=sizes, violations=violations)
    return scales
