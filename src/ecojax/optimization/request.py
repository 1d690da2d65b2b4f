"""From the options of `solve` to a request: the optimiser, the first grid, and the sizes of the arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ecojax.core.capabilities import DISCRETE_TIME, TRACED_NEWTON, require
from ecojax.core.cells import has_cells
from ecojax.core.choices import chosen_entries
from ecojax.core.errors import InputError, require_between, require_count
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, has_cost, has_free_horizon, horizon_range, idle_controls, states_of
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.events.pulses import require_moments_within
from ecojax.optimization import settings
from ecojax.optimization.candidates.capacity import anchor_capacity, switch_capacity
from ecojax.optimization.candidates.setup import Optimizer, Options, Request
from ecojax.optimization.flow import known
from ecojax.optimization.mesh.review import MOST_EXACT_CONTROLS
from ecojax.optimization.transcription.grid import first_grid, pad_grid, periodic_grid
from ecojax.optimization.transcription.layout import has_plan, kinds_of, needs_periodic_grid
from ecojax.optimization.transcription.timeline import StepCapacity
from ecojax.runtime.kernels import is_tracing, kernel
from ecojax.runtime.packing import Packed
from ecojax.structure.lags import known_lags, lags_of, require_sound_lags
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import (
    equations_of,
    has_free_steps,
    is_age_structured,
    system_of,
)


def prepare(
    problem: Problem,
    tolerance: float = settings.TOLERANCE,
    intervals: int | None = None,
    starts: int | None = None,
    optimizer: Optimizer = None,
    max_iterations: int | None = None,
    stiff: bool | None = None,
) -> Request:
    """Check the options of `solve`, and choose what they leave open."""
    if not (problem.bounds or problem.choose or has_free_horizon(problem)):
        raise InputError(
            "The model has no controls, so there is nothing to choose. Add one, name a constant to choose, or use "
            "simulate."
        )
    if not has_cost(problem):
        raise InputError("The problem has no cost. Give a running cost, a terminal cost or both.")
    if not (optimizer in (None, "spg", "lbfgs", "newton") or isinstance(optimizer, optax.GradientTransformation)):
        raise InputError(f"optimizer must be 'spg', 'lbfgs', 'newton' or an optax optimiser, not {optimizer!r}.")
    tolerance = require_between("tolerance", tolerance, finest_tolerance(), 0.1)
    traced = is_traced(problem) or is_tracing()
    problem, is_planned = untitled(problem), has_plan(untitled(problem))
    require_moments_within(problem)
    require_sound_lags(problem)
    is_discrete = has_free_horizon(problem) and roles_of(problem).is_discrete
    require(problem, "solve", {TRACED_NEWTON: optimizer == "newton" and traced, DISCRETE_TIME: is_discrete})
    anchors, switches, exact = anchor_capacity(problem, traced), switch_capacity(problem), has_exact_controls(problem)
    count = _first_intervals(problem) if intervals is None else require_count("intervals", intervals, most=10**6)
    grid = first_grid(problem, count)
    capacity = int(grid.count) + anchors
    if needs_periodic_grid(problem) and intervals is None and problem.periods is None and not traced:
        lags = np.asarray(known_lags(problem))[lags_of(problem).of_controls]  # type: ignore[union-attr]
        grid = periodic_grid(lags / float(horizon_range(problem)[1]), int(grid.count))
    if intervals is None and not (is_planned and _needs_no_grid(problem)):
        capacity = _with_room_to_refine(problem, capacity, is_demanding=tolerance < 1e-5 or traced)
    if is_planned:
        # The pulses of an anchor take an interval of no length, and each switch takes a node.
        has_instants = bool(problem.pulses or roles_of(problem).moments)
        capacity += anchors * has_instants + switches * int(kinds_of(problem).switched.sum())

    # A bound that is traced, or written in parameters, is known to be neither finite nor infinite.
    limits = [limit for table in (problem.bounds, problem.choose) for name in table for limit in table[name]]
    numbers = [limit for limit in limits if isinstance(limit, np.ndarray | Array) and not is_traced(limit)]
    lacks_a_bound = not all(np.isfinite(limit).all() for limit in numbers)
    chosen = _default_optimizer(problem, lacks_a_bound, traced) if optimizer is None else optimizer
    usual = settings.ITERATIONS_WITH_DELAYS if has_delays(problem) else settings.ITERATIONS
    usual = settings.LBFGS_ITERATIONS if chosen == "lbfgs" else usual
    cap = usual if max_iterations is None else require_count("max_iterations", max_iterations, most=10**7)
    suits_newton = _size(problem) <= settings.LARGEST_FOR_NEWTON and not has_delays(problem)
    options = Options(
        optimizer=chosen,
        newton_may_retry=optimizer is None and chosen == "lbfgs" and suits_newton,
        bounded=not lacks_a_bound and len(numbers) == len(limits),
        has_cells=has_cells(problem),
        stiff=bool(stiff),
        refine=intervals is None,
        starts=settings.STARTS if starts is None else require_count("starts", starts, most=1000),
        most_starts=settings.MOST_STARTS if starts is None else starts,
        history=max(cap, usual),
        breakpoints=anchors,
        switches=switches,
        step_capacity=StepCapacity.of(problem, _size(problem), capacity),
        most_intervals=settings.MOST_INTERVALS if has_free_steps(problem) else settings.MOST_INTERVALS_ON_CELLS,
    )
    return Request(Packed.of(problem), options, pad_grid(grid, capacity), known(tolerance), known(cap), known(exact))


def _with_room_to_refine(problem: Problem, intervals: int, is_demanding: bool) -> int:
    """Return a capacity for finer grids. What is unused costs time, but a traced search cannot come back for more."""
    if problem.periods is not None:
        # Other periods, or another horizon, then mostly find their code compiled.
        intervals = settings.CAPACITY_STEP * math.ceil(intervals / settings.CAPACITY_STEP)
    if not has_free_steps(problem):
        return settings.REFINEMENT_FOR_THE_COST * intervals
    growth = settings.REFINEMENT if has_exact_controls(problem) else settings.REFINEMENT_FOR_THE_COST
    return (2 if is_demanding else 1) * growth * intervals


def finest_tolerance() -> float:
    return 1e-10 if jax.config.read("jax_enable_x64") else 1e-4


def has_exact_controls(problem: Problem) -> bool:
    """Return whether the grid is refined for the sake of the controls too."""
    return controls_of(problem).size <= MOST_EXACT_CONTROLS


def _size(problem: Problem) -> int:
    states = equations_of(problem).size if has_cells(problem) else states_of(problem).size
    return states + controls_of(problem).size + len(chosen_entries(problem))


def _default_optimizer(problem: Problem, unbounded: bool, traced: bool) -> Optimizer:
    """Return the optimiser to begin with; or None for a first-order method, and then Newton's if that is slow."""
    if not has_free_steps(problem):
        return "spg"
    if has_delays(problem):
        return "lbfgs" if traced or _size(problem) > settings.QUICK_FOR_NEWTON else None
    # A traced search cannot come back for Newton, so it is readier to start so. With groups that compiles too slowly.
    is_readier = traced and not problem._groups.arrays
    if _size(problem) > (settings.LARGEST_FOR_NEWTON if is_readier else settings.QUICK_FOR_NEWTON):
        return "lbfgs"
    has_constants = has_free_horizon(problem) or problem.choose or problem.on_off or any(p.when for p in problem.pulses)
    is_hard = problem.constraints or has_constants or unbounded or _starts_at_a_root(problem, traced)
    return "newton" if is_hard else None


@kernel
def _has_a_base_of_zero(problem: Problem) -> Array:
    system, switches = system_of(problem), switches_of(problem)
    inputs = [*system.numbers, problem.start, system.initial()[: system.size], idle_controls(problem)]
    bases = switches.program.run(inputs, [root.inputs[0] for root in switches.roots])
    return jnp.stack([jnp.any(base == 0) for base in bases]).any()


def _starts_at_a_root(problem: Problem, traced: bool) -> bool:
    """Return whether a root is taken of 0, as in c^n before any dose. Only an interior-point method keeps off that."""
    return bool(switches_of(untitled(problem)).roots and (traced or _has_a_base_of_zero(untitled(problem))))


def _needs_no_grid(problem: Problem) -> bool:
    """Return whether no control and no constraint would gain by nodes between the anchors."""
    roles = roles_of(problem)
    is_watched = any(c.kind == "always" and not roles.is_sudden(c.name) for c in problem.constraints)
    is_watched |= any(pulse.when for pulse in problem.pulses)
    return roles.amounts >= set(problem.bounds) and (roles.is_discrete or not is_watched)


def _first_intervals(problem: Problem) -> int:
    """Return the size of the first grid. An age-structured model's nodes are put on its steps where they can be."""
    model: Any = problem.model
    if roles_of(problem).is_discrete and _needs_no_grid(problem):
        return 1
    if not is_age_structured(problem) or is_traced(lengths := (horizon_range(problem)[1], model._max_age)):
        return settings.FIRST_INTERVALS
    steps = int(np.ceil(model.cells * lengths[0] / lengths[1] - 1e-9))
    fitting = [
        steps // each for each in range(1, 33) if steps % each == 0 and steps // each >= settings.FIRST_INTERVALS
    ]
    return min(fitting, default=settings.FIRST_INTERVALS)
