"""Three ways to evaluate a batch of members: by fixed steps, adaptively, and by optimising each."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.cells import has_cells
from ecojax.core.choices import chosen_entries, with_chosen
from ecojax.core.named import Named
from ecojax.core.readings import bound_vectors, controls_of, states_of
from ecojax.core.roster import flat
from ecojax.core.status import Code, first_of
from ecojax.ensembles.batches import PEAK_WATCHES
from ecojax.ensembles.elasticities import elasticities
from ecojax.ensembles.job import ELASTICITY, Job, Outputs, Shifted, with_gradient
from ecojax.optimization.candidates.setup import Request
from ecojax.optimization.candidates.starts import Guess
from ecojax.optimization.derivative import lagrangian
from ecojax.optimization.optimum import Optimum
from ecojax.optimization.search import run_search
from ecojax.runtime.kernels import kernel
from ecojax.runtime.lanes import each_member, in_lanes
from ecojax.runtime.packing import Packed
from ecojax.steady.demography import net_reproduction, population_of
from ecojax.steady.examination import field_of, is_unsteady
from ecojax.steady.field import Field
from ecojax.steady.next_generation import reproduction
from ecojax.stepping.fixed import rollout
from ecojax.stepping.solvers import RK4
from ecojax.structure.forcing import even_coarseness
from ecojax.structure.switches import switches_of
from ecojax.systems.base import Method
from ecojax.systems.choose import equations_of, is_age_structured, system_of, with_states

# Halving RK4's step divides its error by 16, and that of a peak by 8 on average but erratically. These leave a margin.
_RICHARDSON, _RICHARDSON_OF_A_PEAK = 8, 1.5
_UNEVENNESS = 0.02**0.5
# Right outputs can hide wrong populations, so those that nobody asked for must be within this many tolerances.
_UNASKED_STATES = 100


def _steps_across(width: Array, steps: Array) -> Array:
    return jnp.ceil(width * steps - 1e-3).clip(1).astype(int)


def _is_resolved(job: Job, row: Array, steps: Array) -> Array:
    """Return whether the finer run's steps see all that depends on the time. If not, both runs may miss it alike."""
    problem = job.member(row)
    if (reach := system_of(problem, False, job.controls).reach) is None:
        return jnp.array(True)
    times = job.times(problem)

    def worst(k: Array, so_far: Array) -> Array:
        count = 2 * _steps_across(job.nodes[k + 1] - job.nodes[k], steps)
        return jnp.maximum(so_far, even_coarseness(reach, times[k], times[k + 1] - times[k], count))

    return jax.lax.fori_loop(0, times.size - 1, worst, jnp.zeros(())) <= 1


def march(job: Job, values: Array | Shifted, steps: Array, refinement: Array | int = 1) -> tuple[Outputs, Array]:
    """Return the outputs and costs of a block of members by RK4. They lie along the last axis, in the vector lanes."""
    size, request = states_of(job.problem).size, job.request
    has_breakpoints = bool(switches_of(job.problem, job.controls).in_time)

    def rates(s: Array, y: Array, k: Array) -> Array:
        def of_member(row: Any, y: Any) -> list[Array]:
            if not has_breakpoints:
                return job.rates(row, s, y)
            breakpoints = system_of(job.member(row), False, job.controls).breakpoints
            margin = 4 * breakpoints.margin / breakpoints.horizon  # type: ignore[union-attr]
            return job.rates(row, jnp.clip(s, job.nodes[k] + margin, job.nodes[k + 1] - margin), y)

        if job.problem._groups.arrays:
            return jax.vmap(lambda row, y: flat(of_member(row, y)), (0, 1), 1)(columns, y)
        return jnp.stack(jax.vmap(of_member)(columns, list(y)))

    def steps_in(k: Array) -> Array:
        return refinement * _steps_across(job.nodes[k + 1] - job.nodes[k], steps)

    def step(k: Array, j: Array, count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The finer run's steps are long and short by turns, so that no period can fool both runs alike.
        (y, peak), lead, width = carry, _UNEVENNESS * (refinement - 1), job.nodes[k + 1] - job.nodes[k]
        s0, s1 = (job.nodes[k] + (i + lead * (i % 2)) * width / count for i in (j, j + 1))
        after = RK4.step(term, s0, s1, y, k, None, False)[0]
        if "peak" in request.outputs:
            # The top of the parabola through both ends that leaves with the right slope.
            rise, gain = (s1 - s0) * RK4.first_slope(term, s0, s1, y, k)[:size], (after - y)[:size]
            inside = (rise > 0) & (rise > 2 * gain)
            top = y[:size] + rise**2 / jnp.where(inside, 4 * (rise - gain), 1)
            peak = jnp.maximum(peak, jnp.where(inside, top, after[:size]))
        return after, peak

    def conclude(row: Array | Shifted, y: Array, peak: Array, curves: Array | None) -> tuple[Outputs, Array]:
        problem = job.member(row)
        cost = equations_of(problem).cost(job.times(problem)[-1], y)
        reported = None if curves is None else curves[job.reported]
        return job.outputs(problem, cost, y[:size], peak, reported) | {"_end": y[:size]}, cost

    is_shifted = isinstance(values, Shifted)
    columns = values._replace(row=list(values.row.T)) if isinstance(values, Shifted) else list(values.T)
    term: Any = diffrax.ODETerm(jax.jit(rates, inline=True))
    y = jax.vmap(lambda row: equations_of(job.member(row)).initial(), out_axes=1)(values)
    kept, count = size * request.needs_curves, job.nodes.size - 1
    (last, peak), curves = rollout(
        steps_in, step, (y, y[:size]), count, count + 1, lambda carry: carry[0][:kept], is_shifted
    )
    return jax.vmap(conclude, (0, 1, 1, 2))(values, last, peak, curves if kept else None)


def _with_derivatives(job: Job, evaluate: Callable[[Array | Shifted], tuple[Outputs, Array]], values: Array) -> Named:
    """Return the outputs, with whichever of the cost's gradient and its elasticities were asked for."""
    slopes = elasticities(job, lambda at: evaluate(at)[1], values) if job.request.has_elasticities else {}
    return Named(vars(with_gradient(job, evaluate, values)) | slopes)


@functools.partial(kernel, batched=True, wide=True)
def by_fixed_steps(job: Job, values: Array, used: Array, steps: Array) -> Named:
    """Return each member's outputs from `2 * steps` steps, with an error estimated from `steps`."""

    def block(values: Array) -> Named:
        def run(refinement: Array) -> Named:
            return _with_derivatives(job, lambda at: march(job, at, steps, refinement), values)

        both = jax.lax.map(run, jnp.array([1, 2]))
        errors = []
        for name, (rough, fine) in vars(both).items():
            gaps, sizes = jnp.abs(fine - rough), jnp.abs(fine)
            if fine.ndim > 1 and (name.startswith("curve_") or name in dict(job.request.custom)):
                gaps, sizes = gaps.max(axis=1), sizes.max(axis=1)
            if job.request.is_an_elasticity(name):
                # They have no units, and one may be 0 or not exist.
                gaps, sizes = jnp.nan_to_num(gaps), jnp.fmax(sizes, 1)
            gain = _RICHARDSON_OF_A_PEAK if name.startswith("peak_") else _RICHARDSON
            sizes *= gain * (_UNASKED_STATES if name == "_end" else 1)
            errors.append(jnp.where(gaps == 0, 0, gaps / sizes).reshape(len(values), -1).max(axis=1))
        error = jnp.nan_to_num(jnp.max(jnp.stack(errors), axis=0), nan=jnp.inf)
        error = jnp.where(jax.vmap(lambda row: _is_resolved(job, row, steps))(values), error, jnp.inf)
        code = first_of((error <= job.tolerance, Code.COMPLETED), otherwise=Code.INACCURATE)
        return Named(
            {name: pair[1] for name, pair in vars(both).items() if name != "_end"} | dict(error=error, code=code)
        )

    return in_lanes(block, values, used)


@functools.partial(kernel, batched=True)
def adaptively(job: Job, values: Array, stiff: bool) -> Named:
    def evaluate(row: Array | Shifted) -> tuple[Outputs, Array]:
        problem = job.member(row)
        system, wants_peaks = system_of(problem, stiff, job.controls), "peak" in job.request.outputs
        # The peaks of a model with cells are read at the ends of its intervals.
        pieces = max(1, PEAK_WATCHES // (job.nodes.size - 1)) if wants_peaks and has_cells(problem) else 1
        coarse = job.times(problem)
        times = jnp.append(coarse[:-1, None] + jnp.diff(coarse)[:, None] * jnp.arange(pieces) / pieces, coarse[-1])
        method = Method(maxima=wants_peaks, reversible=isinstance(row, Shifted))
        path = system.follow(times, times.size - 1, None, 1e-3 * job.tolerance, method)
        cost = system.cost(times[-1], path.values[-1]) + path.correction
        curves = jax.vmap(system.series)(coarse, path.values[::pieces])
        found = job.outputs(
            problem, cost, curves[-1], path.maxima, curves[job.reported] if job.request.needs_curves else None
        )
        error, sound = (
            jnp.asarray(path.error * path.remains if has_cells(problem) else jnp.nan),
            path.code == int(Code.COMPLETED),
        )
        code = first_of((sound & (error > job.tolerance), Code.INACCURATE), otherwise=path.code)
        return found | dict(error=error, code=code), cost

    return each_member(lambda row: _with_derivatives(job, evaluate, row), values)


def optimal_outputs(job: Job, row: Array, found: Optimum, stiff: bool) -> Named:
    course = found.course
    problem = with_states(with_chosen(job.member(row), course.chosen), course.values.shape[1])
    series = jax.vmap(equations_of(problem).series)(course.time, course.values)
    when = course.time[0] + (course.time[-1] - course.time[0]) * job.nodes[job.reported]

    def resampled(columns: Array) -> Array:
        return jax.vmap(lambda column: jnp.interp(when, course.time, column), 1, 1)(columns)

    outputs = job.outputs(
        problem,
        found.cost,
        series[-1],
        found.maxima,
        resampled(series) if job.request.needs_curves else None,
    )
    if "trajectories" in job.request.outputs:
        outputs |= {f"curve_{k}": v for k, v in vars(controls_of(problem).named(resampled(course.controls))).items()}
    outputs |= {f"chosen_{name}": course.chosen[i] for i, name in enumerate(chosen_entries(problem))}
    outputs |= dict(relaxed_cost=found.relaxed_cost) if problem.on_off else {}
    if job.request.has_elasticities:
        slopes = elasticities(job, lambda at: lagrangian(job.member(at), found, stiff, True), row)
        # The optimum does not depend on where the search for a constant starts.
        outputs |= {
            name: value for name, value in slopes.items() if name.removeprefix(ELASTICITY) not in problem.choose
        }
    rough = found.status.ok & (found.error > job.tolerance)
    code = first_of((rough, Code.INACCURATE), otherwise=found.status.code)
    return Named(outputs | dict(baseline_cost=found.baseline_cost, error=found.error, code=code))


@functools.partial(kernel, batched=True)
def by_optimising(job: Job, values: Array, request: Request, guess: Guess, proposals: Array | None) -> Named:
    """`proposals` has for each member a guess of its own, on the first grid and scaled to its bounds."""

    def optimise(member: tuple[Array, Array | None]) -> Named:
        row, z = member
        problem = job.member(row)
        lower, upper = bound_vectors(problem)
        first = guess if z is None else lower + (upper - lower) * z
        found = run_search(request._replace(packed=Packed.of(problem)), first)
        return optimal_outputs(job, row, found, request.options.stiff)

    return each_member(optimise, (values, proposals))


def R0_outputs(field: Field, number: Array, state: Array, has_rivals: Array | bool) -> Named:
    """`disease_free` has the states present where R0 is taken, then whether it has rivals, and whether it exists."""
    present = {name: there.any() for name, there in vars(field.layout.named(state > 0)).items()}
    flags = [*(present.get(name, False) for name in field.problem.initial), has_rivals, jnp.isfinite(number)]
    return Named(dict(R0=jnp.where(flags[-1], number, jnp.nan), disease_free=jnp.stack(flags)))


@kernel
def reproduction_numbers(job: Job, values: Array) -> Named:
    """Return each member's R0 by the general search.

    This runs on the CPU, since a GPU would call the host's LAPACK for each member's eigenvalues.
    """

    def number(row: Array) -> Named:
        problem = job.member(row)
        if is_age_structured(problem):
            return Named(dict(R0=net_reproduction(population_of(problem, "R0"))))
        field = field_of(problem, False, "R0")
        found = reproduction(field)
        found = found._replace(R0=jnp.where(is_unsteady(field), jnp.nan, found.R0))
        return R0_outputs(field, found.R0, found.state, found.is_one_of_several)

    return jax.lax.map(number, values)
