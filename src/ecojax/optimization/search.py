"""The search for an optimum: try the starts on a coarse grid, refine the grid of the best, and report.

This is policy. Whatever must know the model is a kernel, which is compiled when it is first reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core import progress
from ecojax.core.choices import chosen_bounds, chosen_vector, with_chosen
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.readings import bound_vectors, horizon_range
from ecojax.core.status import Code
from ecojax.core.tracing import inputs_read, trace_of
from ecojax.events.pulses import Log
from ecojax.optimization.candidates.calibration import Candidate, Strain, beats, calibrate, cheapest, ramps_of
from ecojax.optimization.candidates.obstacles import Obstacles, obstacles
from ecojax.optimization.candidates.replay import Replay, by_fixed_steps, hamiltonian_slopes, log_room, replay
from ecojax.optimization.candidates.scan import scan_constants
from ecojax.optimization.candidates.setup import Request, Setup
from ecojax.optimization.candidates.starts import Guess, first_decisions, guessed_decisions, milder, natural_units
from ecojax.optimization.flow import branch, choose, is_known, namespace, repeat
from ecojax.optimization.local.minimise import expect_optimiser
from ecojax.optimization.local.moving_nodes import optimise_event_count, optimise_start
from ecojax.optimization.local.regridding import first_timing, generic, grid_for, regrid_start
from ecojax.optimization.mesh.refinement import final_code, refine, unless_beaten
from ecojax.optimization.on_off.search import optimise_on_off
from ecojax.optimization.optimum import Optimum, report
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.grid import Grid, aligned
from ecojax.optimization.transcription.layout import Layout, Structure, has_plan
from ecojax.optimization.transcription.nlp import REJOINED, Effort, Iterate, Nlp, Scales
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.structure.forcing import MOST_EVEN_STEPS, even_steps

# Once one start has converged, another need only show that it leads somewhere better.
_NEWTON_STEPS, _NEWTON_STEPS_OF_A_RIVAL = 500, 80
_RETREATS = 8


class Facts(NamedTuple):
    """What only the problem's own functions can tell.

    Attributes:
        grid: with a node at each breakpoint, if there are any.
        units: of the decision columns that lack a bound.
        step: the longest, as a fraction of the horizon, that resolves all that depends smoothly on the time.
    """

    structure: Structure
    space: DecisionSpace
    grid: Grid | None
    units: Array
    obstacles: Obstacles
    step: Array


def _require_fixed_limits(problem: Problem) -> None:
    def limits(chosen: Array) -> list[object]:
        moved = with_chosen(problem, chosen)
        return [bound_vectors(moved), horizon_range(moved), chosen_bounds(moved)]

    if problem.choose and any(inputs_read(trace_of(limits, chosen_vector(problem)).jaxpr)):
        raise InputError(
            "A bound or the horizon is written in a chosen constant. Write that bound as a constraint, such as "
            "u <= dose; or make the horizon free, as [shortest, longest]."
        )


@kernel
def _facts(packed: Packed, grid: Grid | None, count: Array, breakpoints: Array, bounded: bool, refine: bool) -> Facts:
    """`count` is that of the first grid's intervals, and `breakpoints` has an entry for each that it has room for."""
    problem = packed.unpack()
    layout = Layout(problem, tilted=refine and problem.periods is None)
    _require_fixed_limits(problem)
    if layout.system.delays is not None and layout.structure.moves:
        raise InputError(
            "With delays, solve cannot choose a lag or a time: a free horizon, the switches of an on_off control, or "
            "when a pulse acts. Fix them, and compare values with an optimised sweep; on_off works with periods."
        )
    if grid is not None and not has_plan(problem) and (known := layout.system.breakpoints) is not None:
        grid = aligned(grid, known, breakpoints.size, layout.problem.periods is not None)
    units = jnp.ones(layout.space.width) if bounded else natural_units(layout)
    step, space = jnp.ones(()), layout.space
    if (reach := layout.system.reach) is not None and layout.system.steps_are_free:
        steps = even_steps(reach, space.start, space.horizons[1], count)
        step = jnp.where(steps > count, 1 / jnp.minimum(steps, MOST_EVEN_STEPS), step)
    return Facts(layout.structure, space, grid, units, obstacles(layout, breakpoints.size), step)


def _blank(setup: Setup, grid: Grid, units: Array) -> Candidate:
    """A candidate of the right shape, on which nothing has been tried."""
    request, structure, xp = setup.request, setup.structure, namespace(units)
    capacity, rows = grid.spans.size, len(structure.blocks)

    def filled(value: float, *shape: int) -> Array:
        return xp.full(shape, value, dtype=units.dtype)

    zero, no, none = filled(0), xp.asarray(False), xp.asarray(0)
    if setup.options.refine and not (setup.space.ramps or setup.has_periods):
        grid = grid._replace(tilts=filled(0, capacity, setup.space.controls))
    scales = Scales(units, filled(1), filled(1, rows), filled(1, rows))
    # Anchors that move have no one grid, and the times of events need the finer steps.
    step = (
        request.grid.widths.max() / (1 + any(setup.space.kinds.conditional)) if structure.moves else grid.widths.max()
    )
    nlp = Nlp(
        request.packed, grid, xp.minimum(step, setup.longest_step), scales, request.tolerance, setup.options.stiff
    ).replace(room=setup.options.room)
    iterate = Iterate(
        decisions=filled(0, capacity, setup.space.width),
        path_multipliers=filled(0, capacity, structure.path_rows),
        final_multipliers=filled(0, rows - structure.path_rows),
        costates=filled(np.nan, capacity + 1, structure.values + structure.held),
        gradient=filled(np.nan, capacity, setup.space.width),
        residual=filled(np.nan),
        rounding=zero,
        code=xp.asarray(int(Code.MAX_ITERATIONS)),
        iterations=none,
        history=filled(np.nan, setup.options.history, 2),
    )
    nothing = Replay(
        values=filled(0, capacity + 1, structure.values),
        cost=zero,
        terminal_cost=zero,
        violations=filled(0, rows),
        maxima=filled(0, structure.series),
        code=xp.asarray(int(Code.NOT_A_NUMBER)),
        time=zero,
        subject=none,
        jumped=no,
        cost_size=zero,
        limits=filled(0, rows),
        term_sizes=filled(0, rows),
    )
    if conditions := sum(setup.space.kinds.conditional):
        log = Log.empty(filled(np.nan, log_room(grid)), structure.pulse_count, structure.states, setup.space.controls)
        nothing = nothing._replace(log=log, excesses=filled(0, capacity + 1, conditions))
    strain = Strain(no, zero, no, first_timing(setup, units[setup.space.first_chosen :])) if structure.moves else None
    needs_newton = xp.asarray(setup.options.optimizer == "newton")
    return Candidate(nlp, iterate, nothing, filled(np.inf), zero, needs_newton, strain)


def _simulable(setup: Setup, start: Candidate, retreats: Array) -> Candidate:
    """Calibrate a start. One that cannot be simulated is made milder, at most `retreats` times."""
    xp = namespace(start.mismatch)

    def attempt(state: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        candidate, attempts = state
        decisions = candidate.iterate.decisions
        decisions = branch(attempts > 0, lambda: milder(setup.space, decisions), decisions)
        candidate = candidate._replace(iterate=candidate.iterate._replace(decisions=decisions))
        candidate = regrid_start(setup, candidate) if setup.structure.moves else candidate
        return calibrate(setup, candidate, xp.asarray(False)), attempts + 1

    def is_worth_another(state: tuple[Candidate, Array]) -> Array:
        replayed, attempts = state[0].replay, state[1]
        # Milder controls do not cure stiffness. A singularity may lie beyond a constraint, or beyond a shorter horizon.
        has_strayed = (replayed.violations[: setup.structure.path_rows] > 0).any()
        curable = (replayed.code != int(Code.TOO_MANY_STEPS)) | setup.space.free | has_strayed
        return (attempts == 0) | (~replayed.completed & curable & (attempts <= retreats))

    return repeat(is_worth_another, attempt, (start, xp.asarray(0)))[0]


class _Starts(NamedTuple):
    """The best start, the signed cost that each has converged to or NaN, how many have been tried, and which won."""

    best: Candidate
    incumbent: Candidate
    costs: Array
    tried: Array
    winner: Array


def _best_start(setup: Setup, blank: Candidate, guess: Array | None) -> _Starts:
    xp, count = namespace(blank.mismatch), setup.options.starts
    # On a grid that the user chose there is no later one on which to go on.
    newton_steps = _NEWTON_STEPS if setup.options.refine else setup.request.max_iterations
    may_borrow = setup.options.bounded and not (setup.structure.blocks or setup.structure.has_thresholds)
    may_borrow &= not (setup.structure.moves or setup.space.choices.size)

    def try_next(starts: _Starts) -> _Starts:
        first, leader = starts.tried == 0, starts.best
        decisions = first_decisions(setup, blank.nlp.grid, blank.nlp.scales.decisions, starts.tried)
        if setup.structure.moves and setup.space.choices.size:
            decisions = branch(~first, lambda: scan_constants(setup, blank, decisions, starts.tried), decisions)
        decisions = decisions if guess is None else choose(first, guess, decisions)
        start = blank._replace(iterate=blank.iterate._replace(decisions=decisions), needs_newton=leader.needs_newton)
        # SPG within bounds hardly minds its scales, so a rival borrows the leader's.
        borrows = leader.converged & ~leader.needs_newton & may_borrow
        borrowed = start._replace(nlp=leader.nlp, replay=leader.replay, mismatch=xp.nan * leader.mismatch)
        start = branch(~borrows, lambda: _simulable(setup, start, xp.where(first, _RETREATS, 0)), borrowed)

        effort = Effort.cold(blank.iterate, newton_steps)._replace(
            last=xp.where(xp.isfinite(starts.costs).any(), _NEWTON_STEPS_OF_A_RIVAL, newton_steps),
            leader=xp.where(leader.converged & (not setup.structure.moves), leader.iterate.decisions, xp.nan),
        )
        with progress.stage("start {} of {}", starts.tried + 1, count):
            found = optimise_start(setup, start, effort)
        incumbent = cheapest(setup, starts.incumbent, start, found)
        found = choose(found.iterate.code == REJOINED, leader, found)
        if setup.structure.has_thresholds:
            # The optimiser is blind to what a start gains by crossing one, and may have thrown that away.
            untouched = start._replace(mismatch=xp.zeros_like(start.mismatch))
            found = choose(start.replay.jumped & beats(untouched, found), untouched, found)

        costs = xp.where((xp.arange(count) == starts.tried) & found.converged, found.replay.cost, starts.costs)
        best, winner = choose(first | beats(found, leader), (found, starts.tried), (leader, starts.winner))
        return _Starts(best._replace(needs_newton=found.needs_newton), incumbent, costs, starts.tried + 1, winner)

    none = xp.asarray(0)
    untried = _Starts(blank, blank, xp.full(count, np.nan, dtype=blank.mismatch.dtype), none, none)
    starts = repeat(lambda starts: starts.tried < count, try_next, untried)
    best = starts.best
    if is_known(best.mismatch) and count > 1 and _was_cut_short(setup, best):
        again = optimise_start(setup, best, Effort.cold(best.iterate, newton_steps))
        costs = xp.where((xp.arange(count) == starts.winner) & again.converged, again.replay.cost, starts.costs)
        return starts._replace(best=again if beats(again, best) else best, costs=costs)
    return starts


def _was_cut_short(setup: Setup, rival: Candidate) -> Array:
    """Return whether a later start has won before its steps were short enough, which no finer grid would mend."""
    is_unfinished = (rival.code == int(Code.MAX_ITERATIONS)) & (rival.iterate.iterations < setup.request.max_iterations)
    return is_unfinished & ~rival.steps_suffice


def _expect_kernels(setup: Setup, blank: Candidate) -> None:
    """Those that every search reaches compile side by side, the longest first."""
    nlp, iterate, values = blank.nlp, blank.iterate, blank.replay.values
    ramps = ramps_of(setup, nlp, iterate.decisions)
    if not replay.is_ready(nlp, ramps):
        expect_optimiser(setup, blank)
        replay.expect(nlp, ramps)
        by_fixed_steps.expect(nlp, iterate.decisions, (iterate.path_multipliers, iterate.final_multipliers), values)
        if setup.options.refine and setup.has_arcs:
            hamiltonian_slopes.expect(nlp, ramps, values, iterate.costates)


def facts_of(request: Request) -> Facts:
    options = request.options
    grid = request.grid if options.breakpoints else None
    return _facts(
        request.packed, grid, request.grid.count, np.zeros(options.breakpoints), options.bounded, options.refine
    )


@np.errstate(all="ignore")
def run_search(request: Request, guess: Guess) -> Optimum:
    """Try the starts, refine the grid of the best, round any on-off controls, and report.

    The numbers in `request` must be all NumPy's, or all traced.
    """
    facts = facts_of(request)
    setup = Setup(request, facts.structure, facts.space, facts.step)
    grid, space = facts.grid or request.grid, facts.space
    if facts.structure.has_plan:
        constants = generic(space, space.constants(space.choices[2], space.horizons.mean())[space.loose :])
        grid = grid_for(setup, first_timing(setup, constants), request.grid.nodes)
    blank = _blank(setup, grid, facts.units)
    if is_known(blank.mismatch):
        _expect_kernels(setup, blank)

    starts = _best_start(setup, blank, guessed_decisions(setup, blank.nlp.grid, guess))
    best, incumbent = starts.best, starts.incumbent
    if any(space.kinds.conditional):
        best, incumbent = optimise_event_count(setup, best, incumbent)
    if not any(space.kinds.binary):
        found = unless_beaten(setup, refine(setup, best), incumbent)
        return report(setup, found, starts.costs, facts.obstacles, np.nan * found.change)
    relaxed = setup._replace(request=request._replace(exact_controls=request.exact_controls & False))
    bound = refine(relaxed, best)
    setup = setup._replace(is_rounded=True)
    found, costs = optimise_on_off(setup, blank, bound.best)
    is_optimal = final_code(relaxed, unless_beaten(relaxed, bound, incumbent)) == int(Code.CONVERGED)
    relaxed_cost = namespace(costs).where(is_optimal, bound.best.replay.cost, np.nan)
    return report(setup, found, costs, facts.obstacles, relaxed_cost[()])


traced_search = kernel(lambda request, guess: run_search(jax.tree.map(jnp.asarray, request), guess))
