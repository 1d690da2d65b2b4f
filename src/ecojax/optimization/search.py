"""The search for an optimum. This is policy: whatever must know the model is a kernel, compiled when first reached."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core.capabilities import CHOSEN_TIMES, require
from ecojax.core.choices import chosen_bounds, chosen_vector, with_chosen
from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.readings import bound_vectors, horizon_range
from ecojax.core.status import Code
from ecojax.optimization.candidates.candidate import Candidate, beats
from ecojax.optimization.candidates.replay import by_fixed_steps, hamiltonian_slopes, replay
from ecojax.optimization.candidates.scaling import natural_sizes
from ecojax.optimization.candidates.screening import can_screen, outcomes, unscreened
from ecojax.optimization.candidates.setup import Request, Setup, choose_strategy
from ecojax.optimization.candidates.starts import Guess, guessed_decisions
from ecojax.optimization.flow import known
from ecojax.optimization.local.minimise import expect_optimiser
from ecojax.optimization.local.multipliers import with_one_sided_multipliers
from ecojax.optimization.local.regridding import first_timing, grid_for, perturb_constants
from ecojax.optimization.mesh.refinement import Refinement, refine
from ecojax.optimization.multistart import blank_candidate, multistart
from ecojax.optimization.on_off.search import optimise_on_off
from ecojax.optimization.optimum import Optimum, Tally, report
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.grid import Grid, align_to_breakpoints
from ecojax.optimization.transcription.layout import Dimensions, Layout, has_plan
from ecojax.optimization.transcription.nlp import is_one_of
from ecojax.optimization.verdict import Obstacles, find_obstacles, prefer_incumbent, search_code, verdict
from ecojax.runtime.kernels import kernel
from ecojax.runtime.packing import Packed
from ecojax.structure.forcing import MOST_EVEN_STEPS, even_steps
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import inputs_read


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a search, with the best that was found before it."""

    def __init__(self, request: Request, found: Optimum) -> None:
        self.request, self.found = request, found


@np.errstate(all="ignore")
def run_search(request: Request, guess: Guess) -> Optimum:
    """Return the best that can be found. The numbers in `request` must be all NumPy's, or all traced."""
    facts = facts_of(request)
    setup = setup_of(request, facts)
    if setup.xp is not np:
        return _search(setup, facts, guess)
    kept: list[Candidate] = []

    def keep(candidate: Candidate) -> None:
        if candidate.replay.completed and not candidate.is_borrowing and (not kept or beats(candidate, kept[0])):
            kept[:] = [candidate]

    try:
        return _search(setup._replace(keep=keep), facts, guess)
    except KeyboardInterrupt:
        if not kept:
            raise
        tally = Tally(known(np.full(1, np.nan)), known(1))
        found = report(setup, Refinement.of(kept[0]), known(int(Code.INTERRUPTED)), tally, None)
        raise Interrupted(request, found) from None


def _search(setup: Setup, facts: "Facts", guess: Guess) -> Optimum:
    """Try the starts, refine the grid of the best, round any on-off controls, and judge the result."""
    xp, blank, relaxed_cost = setup.xp, blank_candidate(setup, _first_grid(setup, facts)), None
    has_on_off = any(setup.space.kinds.binary)
    first = setup.relaxed() if has_on_off else setup
    if xp is np:
        _expect_kernels(first, blank)

    starts = multistart(first, blank, guessed_decisions(first, blank.nlp.grid, guess))
    refined = refine(first, starts.best)
    found = prefer_incumbent(first, refined, starts.incumbent)
    # The best start may have converged only on a finer grid.
    costs = xp.where(xp.isnan(starts.costs), found.best.record_cost(starts.costs, starts.winner), starts.costs)
    tally = Tally(costs, starts.tried)
    if has_on_off:
        relaxed_cost = xp.where(is_one_of(search_code(first, found), Code.CONVERGED), refined.best.replay.cost, np.nan)
        setup = setup._replace(is_rounded=True)
        found, costs = optimise_on_off(setup, blank, refined.best)
        tally = Tally(costs, xp.asarray(costs.size))
    found = found._replace(best=with_one_sided_multipliers(setup, found.best))
    return report(setup, found, verdict(setup, found, facts.obstacles), tally, relaxed_cost)


class Facts(NamedTuple):
    """What only the problem's own functions can tell.

    Attributes:
        grid: with a node at each breakpoint, if there are any.
        sizes: the natural size of each column of the decisions.
        step: the longest, as a fraction of the horizon, that resolves all that depends smoothly on the time.
    """

    dims: Dimensions
    space: DecisionSpace
    grid: Grid | None
    sizes: Float[Array, " columns"]
    obstacles: Obstacles
    step: Scalar


def _require_fixed_limits(problem: Problem) -> None:
    def limits(chosen: Array) -> list[object]:
        moved = with_chosen(problem, chosen)
        return [bound_vectors(moved), horizon_range(moved), chosen_bounds(moved)]

    if problem.choose and any(inputs_read(trace_of(limits, chosen_vector(problem)))):
        raise InputError(
            "A bound or the horizon is written in a chosen constant. Write that bound as a constraint, such as "
            "u <= dose; or make the horizon free, as [shortest, longest]."
        )


@kernel
def _facts(packed: Packed, grid: Grid | None, count: Array, anchors: Array, refine: bool) -> Facts:
    """Trace the problem for its `Facts`. The first grid has `count` intervals.

    Only the size of `anchors` is read, which says how many breakpoints the grid can hold.
    """
    problem = packed.unpack()
    layout = Layout(problem, sloped=refine and problem.periods is None)
    _require_fixed_limits(problem)
    require(problem, "solve", {CHOSEN_TIMES: layout.dims.nodes_move})
    if grid is not None and not has_plan(problem) and (jumps := layout.system.breakpoints) is not None:
        grid = align_to_breakpoints(grid, jumps, anchors.size, layout.problem.periods is not None)
    step, space = jnp.ones(()), layout.space
    if (reach := layout.system.reach) is not None and layout.system.steps_are_free:
        steps = even_steps(reach, space.start, space.horizons[1], count)
        step = jnp.where(steps > count, 1 / jnp.minimum(steps, MOST_EVEN_STEPS), step)
    return Facts(layout.dims, space, grid, natural_sizes(layout), find_obstacles(layout, anchors.size), step)


def _expect_kernels(setup: Setup, blank: Candidate) -> None:
    """Start to compile the kernels that every search reaches, side by side and the longest first."""
    nlp, iterate, values, ramps = blank.nlp, blank.iterate, blank.replay.values, blank.ramps(setup.space)
    if not replay.is_ready(nlp, ramps):
        expect_optimiser(setup, blank)
        replay.expect(nlp, ramps)
        by_fixed_steps.expect(nlp, iterate.decisions, iterate.multipliers, values)
        if can_screen(setup):
            outcomes.expect(nlp, unscreened(setup, setup.sizes).schedules)
        if setup.has_arcs:
            hamiltonian_slopes.expect(nlp, ramps, values, iterate.costates)


def facts_of(request: Request) -> Facts:
    options, grid = request.options, request.grid
    capacity, given = np.zeros(options.breakpoints), grid if options.breakpoints else None
    return _facts(request.packed, given, grid.count, capacity, options.refine)


def setup_of(request: Request, facts: Facts) -> Setup:
    strategy = choose_strategy(request.options, has_rows=bool(facts.dims.blocks))
    return Setup(request, facts.dims, facts.space, facts.step, facts.sizes, strategy)


def _first_grid(setup: Setup, facts: Facts) -> Grid:
    """Return the requested grid, with a node at each breakpoint, and with its plan if it needs one."""
    space, grid = setup.space, setup.request.grid
    if not setup.dims.has_plan:
        return grid if facts.grid is None else facts.grid
    given = space.constants(space.given, space.horizons.mean())[space.node_columns :]
    return grid_for(setup, first_timing(setup, perturb_constants(space, given)), grid.nodes)


traced_search = kernel(lambda request, guess: run_search(jax.tree.map(jnp.asarray, request), guess))
