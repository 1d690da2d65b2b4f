"""The kernels that judge a schedule: an adaptive replay, the NLP's own fixed steps, and the Hamiltonian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.readings import constraint_names
from ecojax.core.status import Code, first_of
from ecojax.events.pulses import Log
from ecojax.optimization import settings
from ecojax.optimization.flow import namespace
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.nlp import Nlp, RowValues
from ecojax.optimization.transcription.shooting import Transcription, ramp
from ecojax.runtime.kernels import kernel
from ecojax.runtime.loops import row_at
from ecojax.structure.controls import Control
from ecojax.structure.forcing import coarseness
from ecojax.structure.lags import lags_of
from ecojax.systems.base import AbstractSystem, Method

_COST_SAMPLES, _CONSTRAINT_SAMPLES = 8, 4
# Controls this far apart are probed together, as if H did not join them. A curvature only guides the grid.
_CURVATURE_PROBES = 8
_LONGEST_LOG = 2048


class Ramps(NamedTuple):
    """Controls that are linear on each interval of a grid, in the user's units."""

    opening: Float[Array, "intervals controls"]
    closing: Float[Array, "intervals controls"]
    horizon: Scalar
    chosen: Float[Array, " chosen"] | None = None

    def at_rest(self, space: DecisionSpace) -> "Ramps":
        """Return the baseline: idle controls and the given constants, over the same horizon."""
        idle = namespace(self.opening).broadcast_to(space.idle, self.opening.shape)
        return Ramps(idle, idle, self.horizon, None if self.chosen is None else space.given)


class Replay(NamedTuple):
    """What a schedule really leads to. The cost is signed so that less is better.

    Attributes:
        code: with `time` and `subject`, how it ended.
        jumped: whether it met a jump that gradients cannot see.
        least_cost_size: what an error in the cost counts against, if the cost itself is smaller.
        varying_cost: how much of the cost is seen to depend on the time, the states or the controls.
        limits: with `term_sizes`, how large each constraint row's limit and terms are.
        log: with `excesses`, if pulses have conditions: when they acted, and by how much each holds at each node.
    """

    values: Float[Array, "nodes values"]
    cost: Scalar
    terminal_cost: Scalar
    violations: Float[Array, " rows"]
    maxima: Float[Array, " series"]
    code: Int[Array, ""]
    time: Scalar
    subject: Int[Array, ""]
    jumped: Bool[Array, ""]
    least_cost_size: Scalar
    varying_cost: Scalar
    limits: Float[Array, " rows"]
    term_sizes: Float[Array, " rows"]
    log: Log | None = None
    excesses: Float[Array, "nodes conditions"] | None = None

    @property
    def completed(self) -> Array:
        return self.code == int(Code.COMPLETED)

    @property
    def is_sound(self) -> Array:
        """Whether it reached the end, and met no jump that gradients cannot see."""
        return self.completed & ~self.jumped

    def violation(self, nlp: Nlp) -> Scalar:
        """Return the worst of the violations, relative to the NLP's scales."""
        return (self.violations / nlp.scales.violations).max(initial=0.0)


def log_capacity(grid: Grid) -> int:
    """Return how many pulses a replay's log must hold. Each takes at least two of the grid's intervals."""
    return min(grid.spans.size // 2 + 1, _LONGEST_LOG)


def _tallies_at_full_effort(stages: Transcription, times: Array, y: Array) -> Array:
    """Estimate how large the totals and the states that start at 0 could become, in their places in `y`.

    A budget of 0 keeps its tally at 0, which is no size to judge it by.
    """
    system, space = stages.system, stages.space
    places = np.arange(y.size) - system.size
    is_total = (places > 0) & (places <= len(constraint_names(stages.problem, "total")))
    is_empty = (places < 0) & (y == 0) & (stages.rows.limits() == 0).any()
    u = jnp.clip(space.idle + space.ways * stages.unit[: space.controls], space.lower, space.upper)
    rates, turnover = jax.jvp(lambda y: system.drift(times[0], y, u), (y,), (is_empty.astype(y.dtype),))
    # A state that decays gathers for its lifetime only.
    gains = jnp.abs(rates) / jnp.maximum(1 / (times[-1] - times[0]), jnp.where(is_empty, jnp.abs(turnover), 0))
    if (pulses := system.pulses) is not None:
        gains += jnp.abs(pulses.act(times[0], y, u, jnp.ones(pulses.count, dtype=bool)) - y)
    return jnp.where((is_total | is_empty) & jnp.isfinite(gains), gains, 0)


def _term_sizes(stages: Transcription, times: Array, values: Array, controls: Array) -> Array:
    if not stages.rows.all:
        return jnp.zeros(0)
    peaks, pulses = jnp.max(jnp.abs(values), axis=0), stages.system.pulses
    if pulses is not None:
        # A target may take a recorded state to 0, which is no size to judge it by.
        peaks = jnp.maximum(peaks, settings.SHARE_OF_A_RECORD * pulses.with_records(times[0], peaks))
    peaks = jnp.maximum(peaks, settings.SHARE_OF_FULL_EFFORT * _tallies_at_full_effort(stages, times, values[0]))
    sizes = peaks, stages.unit[: stages.space.controls]
    samples = (stages.grid.count - 1) * jnp.arange(1, _CONSTRAINT_SAMPLES + 1) // _CONSTRAINT_SAMPLES
    sampled = jax.lax.map(lambda k: stages.rows.term_sizes(times[k + 1], values[k + 1], controls[k], *sizes), samples)
    return sampled.max(axis=0)


def _cost_sizes(stages: Transcription, times: Array, values: Array, controls: Array) -> tuple[Array, Array]:
    """Return a size for a cost that is next to zero or whose parts cancel; and how much of the cost varies.

    It perturbs the states and controls where the cost reads them, since unstable dynamics would amplify anything else.
    """
    system, peaks, space = stages.system, jnp.max(jnp.abs(values), axis=0), stages.space
    samples = stages.grid.count * jnp.arange(1, 2 * _COST_SAMPLES, 2) // (2 * _COST_SAMPLES)

    def parts(move: Array) -> Array:
        def moved(k: Array | int) -> Array:
            return values[k] + move[0] * values[k] + move[1] * peaks

        def integrand(k: Array) -> Array:
            u = controls[k] - move[0] * (controls[k] - space.idle)
            return system.integrands(times[k], *system.point(times[k], moved(k), u))[0]

        running = jax.vmap(integrand)(samples) * (times[-1] - times[0]) / samples.size
        return jnp.append(running, system.terminal_cost(times[-1], moved(-1)))

    plain, *moved = jax.vmap(parts)(jnp.array([[0, 0], [settings.PERTURBATION, 0], [0, settings.PERTURBATION]]))
    local, overall = (jnp.nan_to_num(jnp.sum(jnp.abs(costs - plain)), posinf=0) for costs in moved)
    gains = jnp.diff(values[:, system.size])
    gross = jnp.sum(jnp.abs(gains)) + jnp.abs(plain[-1])
    uneven = jnp.sum(jnp.abs(gains - jnp.sum(gains) * jnp.diff(times) / (times[-1] - times[0])))
    shares = settings.SHARE_OF_PARTS, settings.SHARE_OF_PERTURBATION, settings.SHARE_OF_PEAK_PERTURBATION
    least = jnp.max(jnp.array(shares) * jnp.stack([gross, local, overall]))
    return least, jnp.maximum(uneven, local / settings.PERTURBATION)


def _on_both_sides(grid: Grid, values: Array, log: Log) -> Array:
    """Give the nodes of each triggered instant the states before and after its pulse, which acts a little off them."""
    is_event = grid.instants & grid.marks.is_free
    assert grid.pins is not None
    gaps = jnp.abs(jnp.where(log.triggered, log.time, jnp.inf) - grid.pins[:-1, None])
    nearest, size = jnp.argmin(gaps, axis=1), log.before.shape[1]
    rows = jnp.where(is_event & log.triggered.any(), jnp.arange(is_event.size), len(values))
    values = values.at[rows, :size].set(log.before[nearest], mode="drop")
    return values.at[rows + 1, :size].set(log.after[nearest], mode="drop")


@kernel
def replay(nlp: Nlp, ramps: Ramps) -> Replay:
    """Integrate a schedule with adaptive steps, and size its cost and its rows."""
    stages = nlp.transcription(stepped=False).at(ramps.chosen)
    system, rows, space = stages.system, stages.rows, stages.space
    times = nlp.grid.times(stages.problem.start, ramps.horizon)

    def control(k: Array) -> Control:
        return ramp(row_at(times, k), row_at(times, k + 1), row_at(ramps.opening, k), row_at(ramps.closing, k))

    method = Method(
        watch=rows.watch if rows.path else None, maxima=True, logged=log_capacity(nlp.grid) * bool(rows.conditional)
    )
    path = system.follow(times, nlp.grid.count, control, nlp.replay_rtol, method)
    end = times[-1], path.values[-1]
    terminal_cost = system.terminal_cost(*end) + path.correction
    cost = stages.sign * (path.values[-1, system.size] + terminal_cost)
    violations = rows.violations(path.peaks, *end)

    # A cost or a constraint can be undefined on a path that is itself sound.
    undefined = ~jnp.isfinite(jnp.concatenate([cost[None], violations]))
    late = (path.code == int(Code.COMPLETED)) & undefined.any()

    jumped = jnp.asarray(path.jumped)
    if (thresholds := system.thresholds) is not None and thresholds.switches.unseen:
        jumped |= thresholds.hide_a_jump(*end, ramps.opening[0], space.lower, space.upper)
    values, log, excesses = path.values, None, None
    if rows.conditional and (log := path.log) is not None:
        values = _on_both_sides(nlp.grid, values, log)
        excesses = jax.vmap(rows.conditions.excesses)(times + rows.conditions.pulses.slack, values)
    least_cost_size, varying_cost = _cost_sizes(stages, times, path.values, ramps.opening)
    assert path.maxima is not None
    return Replay(
        values=values,
        cost=cost,
        terminal_cost=terminal_cost,
        violations=violations,
        maxima=path.maxima,
        code=first_of((late, Code.NOT_A_NUMBER), otherwise=path.code),
        time=path.time,
        subject=jnp.where(late, jnp.asarray(rows.subjects())[jnp.argmax(undefined)], path.subject),
        jumped=jumped,
        least_cost_size=least_cost_size,
        varying_cost=varying_cost,
        limits=rows.limits(),
        term_sizes=_term_sizes(stages, times, path.values, ramps.closing),
        log=log,
        excesses=excesses,
    )


class FixedSteps(NamedTuple):
    """What the NLP makes of some decisions, beside the true states.

    Attributes:
        priced: what each row adds to the cost in the `lagrangian`.
        state_errors: the largest of each state.
        final_errors: of each constraint row that holds at the end.
        gaps: at each node from the true vector, if the NLP has local steps.
    """

    cost: Scalar
    priced: Float[Array, " rows"]
    state_errors: Float[Array, " states"]
    final_errors: Float[Array, " final_rows"]
    gaps: Float[Array, "nodes values"] | None = None

    @property
    def lagrangian(self) -> Scalar:
        return self.cost + self.priced.sum()


@kernel
def by_fixed_steps(nlp: Nlp, decisions: Array, multipliers: RowValues, true_values: Array) -> FixedSteps:
    stages = nlp.transcription()
    rollout = stages.roll(stages.scale(decisions))
    priced = jnp.concatenate([jnp.sum(multipliers[0] * rollout.path, axis=0), multipliers[1] * rollout.final])

    states, true_states = (values[:, : stages.system.size] for values in (rollout.nodes, true_values))
    index = jnp.arange(len(states))[:, None]
    used = (index > 0) & (index <= nlp.grid.count)
    errors = jnp.max(jnp.where(used, jnp.abs(states - true_states), 0), axis=0)
    rows = stages.at(stages.space.chosen(decisions[0])).rows
    true_final = rows.at_end(stages.times(nlp.grid, decisions)[-1], true_values[-1])
    gaps = (
        None if nlp.local_steps is None else jnp.where(used, rollout.nodes[:, : true_values.shape[1]] - true_values, 0)
    )
    return FixedSteps(rollout.cost, priced, errors, jnp.abs(rollout.final - true_final), gaps)


class HamiltonianSlopes(NamedTuple):
    """The derivatives of H in each control, per unit of the grid's time: the first at both ends, and the second.

    Attributes:
        coarseness: how many times too long each interval is for its ends to tell what happens between them.
    """

    opening: Float[Array, "intervals controls"]
    closing: Float[Array, "intervals controls"]
    curvature: Float[Array, "intervals controls"]
    coarseness: Float[Array, " intervals"]


def _slopes_ahead(system: AbstractSystem, grid: Grid, *points: Array) -> tuple[Array, Array]:
    """Return what a control adds to H's two derivatives a lag later, at each interval's opening, then each close."""
    delays, (times, _, controls, _) = system.delays, points
    assert delays is not None
    found = delays.found

    def derivatives(t: Array, y: Array, u: Array, costate: Array) -> Array:
        table = delays.table(y)
        slopes = jax.grad(lambda table: system.hamiltonian(t, delays.renewed(y, table), u, costate))
        ways = jnp.eye(found.count)[:, :, None] * (np.arange(found.width) >= found.states.size)
        first, second = jax.vmap(lambda way: jax.jvp(slopes, (table,), (way,)), out_axes=(None, 0))(ways)
        return jnp.stack([first, jnp.sum(ways * second, axis=0)])[:, :, found.states.size :]

    def in_order(values: Array) -> Array:
        return jnp.stack(jnp.split(values, 2), axis=1).reshape(values.shape)

    values, knots = in_order(jnp.nan_to_num(jax.vmap(derivatives)(*points))), in_order(times)
    last = 2 * grid.count - 1
    knots = jnp.where(jnp.arange(knots.size) <= last, knots, jnp.inf)

    def at_lag(lag: Array, values: Array) -> Array:
        # Past the end nothing acts. The margin keeps each point on its own side of a jump.
        later = times + lag + jnp.repeat(jnp.array([1, -1]), times.size // 2) * delays.margin
        i = jnp.clip(jnp.searchsorted(knots, later) - 1, 0, last - 1)
        share = jnp.clip(jnp.nan_to_num((later - knots[i]) / (knots[i + 1] - knots[i])), 0, 1)[:, None, None]
        return jnp.where((later < knots[last])[:, None, None], values[i] + share * (values[i + 1] - values[i]), 0)

    sums = jax.vmap(at_lag, (0, 2))(delays.lags, values).sum(axis=0)
    first, second = (jnp.zeros_like(controls).at[:, found.control_places].set(sums[:, k]) for k in (0, 1))
    return first, second


@kernel
def hamiltonian_slopes(nlp: Nlp, ramps: Ramps, values: Array, costates: Array) -> HamiltonianSlopes:
    """Differentiate H in the controls at both ends of each interval."""
    stages = nlp.transcription(stepped=False).at(ramps.chosen)
    system, times = stages.system, nlp.grid.times(stages.problem.start, ramps.horizon)
    inset = 0 if system.breakpoints is None else 2 * system.breakpoints.margin
    costates = costates[:, : values.shape[1]]

    def derivatives(t: Array, y: Array, u: Array, costate: Array) -> tuple[Array, Array]:
        slopes = jax.grad(lambda u: ramps.horizon * system.hamiltonian(t, y, u, costate))
        first, second = jax.vmap(lambda way: jax.jvp(slopes, (u,), (way,)), out_axes=(None, 0))(ways)
        return first, jnp.sum(ways * second, axis=0)

    opening, closing = costates[:-1], costates[1:]
    if system.delays is not None and nlp.grid.pins is not None:
        # A past state that is read at one instant makes the costates jump at a pin, and the node has only one side.
        is_pin = nlp.grid.is_pinned[:, None]
        opening, closing = jnp.where(is_pin[:-1], closing, opening), jnp.where(is_pin[1:], opening, closing)
    controls = np.arange(stages.space.controls)
    ways = jnp.asarray(controls % _CURVATURE_PROBES == controls[:_CURVATURE_PROBES, None], dtype=float)
    sides = (times[:-1] + inset, times[1:] - inset), (values[:-1], values[1:]), (ramps.opening, ramps.closing)
    points = [jnp.concatenate(pair) for pair in (*sides, (opening, closing))]
    first, second = jax.vmap(derivatives)(*points)
    if (delays := system.delays) is not None and delays.found.controls.size:
        ahead = _slopes_ahead(system, nlp.grid, *points)
        first, second = (own + ramps.horizon * later for own, later in zip((first, second), ahead, strict=True))
    elif (lags := lags_of(stages.problem)) is not None:
        # An ensemble's members have their own lags, and the switching function alone must guide its grid.
        first = first.at[:, lags.control_places].set(0)
    opening, closing = jnp.split(jnp.nan_to_num(first), 2)
    reach = system.reach or (lambda _: jnp.array(jnp.inf))
    too_long = jax.vmap(lambda begin, end: coarseness(reach, begin, end))(times[:-1], times[1:])
    return HamiltonianSlopes(opening, closing, jnp.maximum(*jnp.split(jnp.nan_to_num(second), 2)), too_long)
