"""How well a schedule meets Pontryagin's conditions for the continuous problem."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ecojax.core.named import stack
from ecojax.core.problem import Problem
from ecojax.optimization.candidates.replay import Ramps
from ecojax.optimization.optimum import Optimum
from ecojax.optimization.transcription.constraints import Rows
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.nlp import RowValues
from ecojax.optimization.transcription.shooting import Transcription
from ecojax.runtime.kernels import kernel
from ecojax.runtime.linear import symmetric_eigenvalues
from ecojax.runtime.precision import epsilon
from ecojax.simulation.trajectory import summary

_LIMITS = dict(adjoint_residual=1e-3, transversality=1e-2, hamiltonian_gap=1e-4, hamiltonian_drift=3e-2, curvature=1e-6)
# It holds the Hessian of H at every step, and moves each control in turn.
MOST_CONTROLS = 64
# As shares of a control's range, which may be many decades wider than any move that helps.
_MOVES = np.outer([1, -1], [1, 0.5, 0.2, 0.1, 0.03, 0.01, 0.003, *np.logspace(-3, -20, 18)]).ravel()


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence:
    """Each figure is relative and should be near 0. It is NaN where the condition does not apply.

    Attributes:
        adjoint_residual: the error in the costate equations, off the arcs where a path constraint acts.
        transversality: the error in the final costates, and in the Hamiltonian if the horizon is free.
        hamiltonian_gap: the cost that taking the best control of each interval in H would save.
        hamiltonian_drift: how far H is from constant, if the problem does not depend on time.
        curvature: how far H curves the wrong way in the controls that are off their bounds.
        holds: whether each is within its limit.
    """

    adjoint_residual: float
    transversality: float
    hamiltonian_gap: float
    hamiltonian_drift: float
    curvature: float

    @property
    def holds(self) -> bool:
        return not any(getattr(self, name) > limit for name, limit in _LIMITS.items())

    def _rows(self) -> list[tuple[str, str]]:
        def words(value: float, limit: float) -> str:
            verdict = "within" if value <= limit else "ABOVE"
            return "does not apply" if np.isnan(value) else f"{value:.1e} ({verdict} {limit:g})"

        return [(name.replace("_", " "), words(getattr(self, name), limit)) for name, limit in _LIMITS.items()]

    def __repr__(self) -> str:
        return summary(f"Pontryagin's conditions {'hold' if self.holds else 'do not hold'}", self._rows())


def _ratio(value: Array, size: Array) -> Array:
    return jnp.nan_to_num(value / jnp.where(size > 0, size, 1), nan=jnp.inf)


class _Extremal:
    """States and costates on a grid `pieces` times finer than the controls', as fine as the integration."""

    def __init__(
        self, problem: Problem, stiff: bool, grid: Grid, ramps: Ramps, duals: RowValues, rounding: Array, cuts: Array
    ) -> None:
        self.pieces = pieces = cuts.size
        self.rests_on_a_kink, one = jnp.array(False), jnp.ones(())
        nodes = jnp.append(grid.nodes[:-1, None] + grid.widths[:, None] * cuts, 1.0)
        pins = None if grid.pins is None else jnp.append(jnp.where(cuts == 0, grid.pins[:-1, None], jnp.nan), jnp.nan)
        finer = Grid(nodes, jnp.diff(nodes), grid.count * pieces, pins)
        self.stages = stages = Transcription(problem, stiff, finer, one, one, ramps=True).round_kinks(rounding)
        self.system, self.hamiltonian, self.grid = stages.system, stages.system.hamiltonian, grid
        self.first, self.last = ramps.opening, ramps.closing
        self.u = self.first[:, None] + (self.last - self.first)[:, None] * jnp.append(cuts, 1.0)[:, None]
        opening, closing = (u.reshape(nodes.size - 1, -1) for u in (self.u[:, :-1], self.u[:, 1:]))
        fine = stages.space.columns(opening, ramps.horizon, closing)
        solved = Rows(self.system, guard_states=grid.slopes is not None)
        self.path, self.final = solved.on_nodes(duals[0])[:, : stages.rows.path_count], duals[1]
        closing = jnp.arange(self.path.shape[1]) < stages.rows.closing_count
        placed = jnp.where(closing, cuts[:, None] == cuts[-1], cuts[:, None] == 0)
        rollout = stages.roll(stages.scale(fine))
        _, costates = stages.gradient(rollout, 1.0, (self.path[:, None] * placed).reshape(len(fine), -1), self.final)
        size = stages.initial().size - stages.held
        index = jnp.arange(len(self.first))[:, None] * pieces + jnp.arange(pieces + 1)
        self.t = stages.times(stages.grid, fine)[index]
        self.y, self.q = rollout.nodes[index, :size], costates[index, :size]
        if (breakpoints := self.system.breakpoints) is not None:
            self.t = jnp.clip(self.t, self.t[:, :1] + 2 * breakpoints.margin, self.t[:, -1:] - 2 * breakpoints.margin)
        self.widths = self.t[:, -1] - self.t[:, 0]
        gross = jnp.abs(jnp.diff(rollout.nodes[:, self.system.size])).sum()
        self.cost_size = jnp.maximum(jnp.abs(rollout.cost), 0.01 * gross)
        # The costate at a closing node lacks the jump that a path constraint makes there.
        jump = jax.vmap(lambda t, y, u, m: jax.grad(lambda y: m @ stages.rows.on_closing(t, y, u, 0 * t, 0 * u))(y))
        closes, prices = grid.times(stages.space.start, ramps.horizon)[1:], self.path[:, : stages.rows.closing_count]
        self.q = self.q.at[:, -1].add(jump(closes, self.y[:, -1], self.last, prices))

    def adopt(self, costates: Array) -> None:
        """Take the solver's costates if the states rest on a kink, where the costate equations leave them open."""
        size, ends = costates.shape[1], self.stages.sign * costates
        gaps = jnp.abs(ends[:-1] - self.q[:, 0, :size]).max(axis=0)
        self.rests_on_a_kink = jnp.any(gaps > _LIMITS["adjoint_residual"] * jnp.abs(ends).max(axis=0))
        joined = ends[:-1, None] + jnp.diff(ends, axis=0)[:, None] * jnp.linspace(0, 1, self.pieces + 1)[:, None]
        self.q = jnp.where(self.rests_on_a_kink, self.q.at[..., :size].set(joined), self.q)

    def everywhere(self, function: Callable[..., Array], u: Array | None = None) -> Array:
        return jax.vmap(jax.vmap(function))(self.t, self.y, self.u if u is None else u, self.q)

    def mean(self, values: Array) -> Array:
        """Average over each interval, by Simpson's rule."""
        weights = np.r_[1, np.resize([4, 2], self.pieces - 1), 1] / (3 * self.pieces)
        return jnp.tensordot(values, weights, axes=(1, 0))

    def adjoint_residual(self) -> Array:
        slopes = self.everywhere(jax.grad(self.hamiltonian, 1))
        gaps = jnp.abs(self.q[:, -1] - self.q[:, 0] + self.widths[:, None] * self.mean(slopes))
        if (switches := self.system.switches) is not None and switches.roots:
            # Where a root's base leaves zero, no rule of quadrature has its order. Two rules show by how much.
            trapezoid = (slopes[:, 1:] + slopes[:, :-1]).mean(axis=1) / 2
            gaps = jnp.maximum(gaps - self.widths[:, None] * jnp.abs(trapezoid - self.mean(slopes)), 0)
        opening = jnp.abs(self.path[:, self.stages.rows.closing_count :]).sum(axis=1, keepdims=True)
        gaps = jnp.where(opening > 1e-4 * jnp.max(opening), 0, gaps).sum(0)
        sizes = jnp.abs(self.q).max(axis=(0, 1)) + self.widths @ self.mean(jnp.abs(slopes))
        return jnp.max(_ratio(gaps, sizes))

    def transversality(self, size: Array) -> Array:
        rows, t, y = self.stages.rows, self.t[-1, -1], self.y[-1, -1]

        def ending(t: Array, y: Array) -> Array:
            path = self.path[-1, : rows.closing_count] @ rows.along(rows.on_sides("closing"), t, y, self.last[-1])
            return self.stages.sign * self.system.cost(t, y) + self.final @ rows.at_end(t, y) + path

        by_time, by_state = jax.grad(ending, (0, 1))(t, y)
        gap = jnp.max(_ratio(jnp.abs(self.q[-1, -1] - by_state), jnp.abs(self.q).max(axis=(0, 1))))
        if not self.stages.space.free_horizon:
            return gap
        horizon, slope = t - self.t[0, 0], by_time + self.mean(self.everywhere(self.hamiltonian))[-1]
        shortest, longest = self.stages.lower[-1], self.stages.upper[-1]
        held = jnp.where(slope > 0, horizon <= shortest * 1.0001, horizon >= longest * 0.9999)
        return jnp.maximum(gap, jnp.where(held, 0, _ratio(jnp.abs(slope), size + jnp.abs(by_time))))

    def figures(self, optimal_sizes: Array) -> Array:
        stages, count = self.stages, self.stages.space.controls
        lower, upper = stages.lower[:count], stages.upper[:count]
        sizes = jnp.maximum(jnp.abs(self.u).max(axis=(0, 1)), optimal_sizes)
        reach = jnp.where(jnp.isfinite(upper - lower), upper - lower, jnp.maximum(sizes, 1e-12))
        period = jnp.cumsum(self.grid.spans > 0) - 1

        def terms(t: Array, y: Array, u: Array, q: Array) -> Array:
            return q * self.system.drift(t, y, u)

        own = self.everywhere(terms)

        def saving(move: Array) -> Array:
            """Return what a move saves in each period, less what errors in the costates explain where H is flat."""
            change = self.mean(self.everywhere(terms, jnp.clip(self.u + move, lower, upper)) - own)
            doubt = _LIMITS["adjoint_residual"] * jnp.nanmax(jnp.abs(change).sum(axis=1))
            return jax.ops.segment_sum(self.widths * (-change.sum(axis=1) - doubt), period, period.size)

        moves = (_MOVES[:, None, None] * jnp.diag(reach)).reshape(-1, count)
        gap = _ratio(jnp.sum(jnp.fmax(jnp.nanmax(jax.lax.map(saving, moves), axis=0), 0)), self.cost_size)

        values = self.mean(self.everywhere(self.hamiltonian))
        share = self.widths / self.widths.sum()
        size = share @ self.mean(self.everywhere(lambda t, y, u, q: jnp.abs(q * self.system.rates(t, y, u)).sum()))
        drift = _ratio(share @ jnp.abs(values - share @ values), size)
        first, hamiltonian = self.t[0, 0], self.hamiltonian
        later = self.everywhere(lambda t, y, u, q: hamiltonian(first, y, u, q) - hamiltonian(t, y, u, q))
        timeless = (jnp.max(jnp.abs(later)) <= 1e-12 * size) & (stages.problem.periods is None)
        timeless &= self.system.breakpoints is None and not stages.rows.read_the_time

        free = ((self.first > lower + 1e-3 * reach) & (self.first < upper - 1e-3 * reach)) * reach
        bends = self.mean(self.everywhere(jax.hessian(self.hamiltonian, 2))) * free[:, :, None] * free[:, None, :]
        curvature = _ratio(jnp.maximum(-jnp.min(jax.vmap(symmetric_eigenvalues)(bends)), 0), size)
        # H is minimised over the bounds alone only if no path constraint limits the controls.
        limited, is_stiff = stages.rows.limit_controls, getattr(self.system, "stiff", False)
        adjoint = jnp.where(self.rests_on_a_kink | is_stiff, jnp.nan, self.adjoint_residual())
        gaps = jnp.nan if limited or is_stiff else gap, jnp.where(timeless & (not limited), drift, jnp.nan)
        return stack([adjoint, self.transversality(size), *gaps, jnp.nan if limited else curvature])


@kernel
def _figures(problem: Problem, stiff: bool, costates: Array | None, optimal_sizes: Array, *arguments: PyTree) -> Array:
    extremal = _Extremal(problem, stiff, *arguments)
    if costates is not None and extremal.system.has_kinks:
        extremal.adopt(costates)
    return extremal.figures(optimal_sizes)


def evidence(problem: Problem, stiff: bool, found: Optimum, ramps: Ramps, are_its_own: bool) -> Evidence:
    """Check controls that are linear between the times of an optimum, using its multipliers."""
    time = found.course.time
    grid = found.grid._replace(nodes=(time - time[0]) / (time[-1] - time[0]))
    pieces = 2 * max(2, int(np.ceil(np.max(grid.widths) / found.step)))
    rounding = np.maximum(found.rounding, epsilon())
    costates = found.course.costates if are_its_own else None
    sizes, cuts = np.abs(found.course.controls).max(axis=0), np.arange(pieces) / pieces
    figures = _figures(problem, stiff, costates, sizes, grid, ramps, found.multipliers, rounding, cuts)
    return Evidence(*map(float, figures))
