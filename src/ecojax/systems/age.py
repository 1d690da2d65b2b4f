"""The system of an age-structured model, along its characteristics.

The density is held as the averages over cohorts that age with time, so nothing diffuses. Cohort 0
is being born and widens from nothing; the last is passing the maximum age and narrows to nothing.
Each time a whole age cell has passed, they all move up one place. A step may end anywhere in
between, so neither the horizon nor the control grid need fit the age grid.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.age_model import AgeModel
from ecojax.core.cells import with_cells
from ecojax.core.errors import InputError
from ecojax.core.model import at_time
from ecojax.core.named import Named, label, stack
from ecojax.core.problem import Problem
from ecojax.core.readings import initial_vector
from ecojax.core.status import Code, first_of
from ecojax.events.breakpoints import set_apart
from ecojax.events.instants import watch_instant
from ecojax.runtime.precision import epsilon, is_single
from ecojax.runtime.reverse import FIRST_ONLY
from ecojax.stepping.event import Count, Scalar, Vector
from ecojax.stepping.fixed import rollout
from ecojax.stepping.solvers import RK4, Radau
from ecojax.structure.age_jumps import AgeJumps, age_jumps
from ecojax.structure.controls import Control, Feedback, GivenControls, Watch
from ecojax.structure.forcing import even_coarseness
from ecojax.systems.base import USUAL, AbstractSystem, Method, Path, Plan, Times

# Steps that merely see a feature in time are too long to extrapolate from.
_MOST_COARSENESS = 1 / 3
_CERTAIN = 1e30
FIRST_ONLY_IN_AGE = f"A model that jumps at some age {FIRST_ONLY}"


def _integral(widths: Array, values: Array) -> Array:
    return jnp.sum(widths * values)


def over_ages(what: str, values: ArrayLike, ages: Array) -> Array:
    if values is None or jnp.shape(values) not in ((), ages.shape):
        raise InputError(f"{what} must return one number, or one for each age in a.")
    return jnp.broadcast_to(jnp.asarray(values, dtype=float), ages.shape)


class Parts(NamedTuple):
    """Where functions of age are read: the middles of the parts into which their jumps cut each cell.

    Attributes:
        shares: a row for each cell, with the share of it that each part takes. None if nothing jumps.
    """

    ages: Array
    shares: Array | None = None

    def means(self, what: str, values: ArrayLike, travel: Scalar | None = None) -> Array:
        """Return each cell's mean of a function's values at the `ages`, over a `travel` of that share of its width."""
        values = over_ages(what, values, self.ages)
        if self.shares is None:
            return values
        # A mortality may be infinite, also on a part of no width.
        values = jnp.minimum(values, _CERTAIN).reshape(self.shares.shape)
        means = jnp.sum(self.shares * values, axis=1)
        if travel is None:
            return means
        # A jump near an edge is in the next cell for some of the way.
        cuts, travel = jnp.cumsum(self.shares[1:-1, :-1], axis=1), jnp.maximum(travel, epsilon())
        rises = jnp.where(cuts < 1 - 4 * epsilon(), jnp.diff(values[1:-1], axis=1), 0) / (2 * travel)
        down, up = (jnp.sum(rises * jnp.maximum(travel / 2 - gap, 0) ** 2, axis=1) for gap in (cuts, 1 - cuts))
        return means + jnp.pad(down, (0, 2)) + jnp.pad(up - down, 1) - jnp.pad(up, (2, 0))


def max_age(problem: Problem) -> Scalar:
    return cast(AgeModel, problem.model)._max_age


def with_ages_apart(problem: Problem, controls: GivenControls | None) -> tuple[Problem, GivenControls | None]:
    """Set apart the numbers that place jumps in age, so that two at one age each carry their own derivative."""
    numbers, structure = jax.tree.flatten((problem, controls))
    for place in age_jumps(problem, controls, cast(AgeModel, problem.model).cells + 2).placing:
        unit = jnp.asarray(max_age(problem), dtype=float)
        numbers[place] = set_apart(place, jnp.asarray(numbers[place], dtype=float), unit)
    return jax.tree.unflatten(structure, numbers)


@dataclasses.dataclass(frozen=True, eq=False)
class AgeSystem(AbstractSystem):
    """A system whose states are the cohorts' densities, and then the model's named states."""

    steps_are_free = False

    @classmethod
    def of(cls, problem: Problem, stiff: bool, controls: GivenControls | None, apart: bool) -> Self:
        if apart:
            problem, controls = with_ages_apart(problem, controls)
        return super().of(problem, stiff, controls, apart)

    @functools.cached_property
    def jumps(self) -> AgeJumps:
        return age_jumps(self.problem, self.controls, self.cohorts + 1)

    @functools.cached_property
    def initial_jumps(self) -> AgeJumps:
        return age_jumps(self.problem, self.controls, 4 * self.cells + 1, initial=True)

    @property
    def model(self) -> AgeModel:
        return cast(AgeModel, self.problem.model)

    @property
    def cells(self) -> int:
        return self.model.cells

    @property
    def cohorts(self) -> int:
        return self.cells + 1

    @property
    def size(self) -> int:
        return self.cohorts + len(self.model.states)

    @property
    def depth(self) -> int:
        return max(64, 2**17 // self.cells)

    @property
    def width(self) -> Scalar:
        return self.model._max_age / self.cells

    @property
    def slack(self) -> float:
        """The share of a cell within which a time counts as on its edge."""
        return 1e-3 if is_single() else 1e-9

    def cells_passed(self, t: Scalar) -> Array:
        return jax.lax.stop_gradient(jnp.floor((t - self.problem.start) / self.width + self.slack))

    def cohort_edges(self, t: Scalar, passed: Array | None = None) -> tuple[Array, Array]:
        """Return each cohort's middle age and width at `t`."""
        passed = self.cells_passed(t) if passed is None else passed
        phase = (t - self.problem.start) / self.width - passed
        place = jnp.arange(self.cohorts)
        young = jnp.where(place == 0, 0, place - 1 + phase)
        old = jnp.where(place == self.cells, self.cells, place + phase)
        return self._inside((young + old) / 2) * self.width, (old - young) * self.width

    def _inside(self, cells: Array) -> Array:
        """No rate is ever read at the maximum age, where mortality may be infinite."""
        return jnp.clip(cells, 1e3 * self.slack / 8, self.cells - 1e3 * self.slack / 8)

    def _cut(self, jumps: AgeJumps, t: Scalar, edges: Array) -> Parts:
        cuts = jumps.cuts(jax.tree.leaves((self.problem, self.controls)), t, edges)
        cuts = jnp.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        ages = edges[:-1, None] + jnp.diff(edges)[:, None] * (cuts[:, :-1] + cuts[:, 1:]) / 2
        # Where a jump lies on an edge, the part of no width is still read on its own side.
        ages *= 1 + 8 * epsilon() * jnp.where(jnp.arange(ages.shape[1]) == 0, -1, 1)
        return Parts(self._inside(ages.ravel() / self.width) * self.width, jnp.diff(cuts, axis=1))

    def parts(self, t: Scalar, passed: Array | None = None, now: Scalar | None = None) -> Parts:
        """Return the parts of the cohorts at `t`, cut at the jumps of that time or else of `now`."""
        if not self.jumps:
            return Parts(self.cohort_edges(t, passed)[0])
        passed = self.cells_passed(t) if passed is None else passed
        inner = (jnp.arange(self.cells) - passed) * self.width + (t - self.problem.start)
        edges = jnp.hstack([0, inner, self.model._max_age])
        return self._cut(self.jumps, t if now is None else now, edges)

    def initial(self) -> Array:
        start, count = self.problem.start, 4 * self.cells
        parts = Parts((jnp.arange(count) + 0.5) * self.width / 4)
        if self.initial_jumps:
            parts = self._cut(self.initial_jumps, start, jnp.arange(count + 1) * self.width / 4)
        density = parts.means("initial_density", at_time(self.model, start).initial_density(parts.ages))
        density = density.reshape(self.cells, 4).mean(axis=1)
        return jnp.concatenate([density[:1], density, initial_vector(self.problem), jnp.zeros(1 + len(self.totals))])

    def view(self, t: Scalar, y: Array, passed: Array | None = None, now: Scalar | None = None) -> Named:
        (middles, widths), (ages, shares) = self.cohort_edges(t, passed), self.parts(t, passed, now)
        population = _integral(widths, density := y[: self.cohorts])
        if shares is not None:
            # A derivative in the age of a jump is in proportion to the density just there. It must stay positive.
            slopes, most = jnp.pad((density[2:] - density[:-2]) / (middles[2:] - middles[:-2]), 1), jnp.abs(density)
            rises = jnp.clip(slopes * widths / 2, -most, most)[:, None] * (2 * jnp.cumsum(shares, 1) - shares - 1)
            density, widths = (density[:, None] + rises).ravel(), (widths[:, None] * shares).ravel()
        coupled = label(self.model.states, y[self.cohorts :])
        return Named(
            {
                "population": population,
                **vars(coupled),
                "ages": ages,
                "density": density,
                "integral": jax.tree_util.Partial(_integral, widths),
            }
        )

    def subjects(self) -> tuple[str, ...]:
        subjects = super().subjects()
        place = subjects.index("the terminal cost")
        return (*subjects[:place], "the density", *subjects[place:])

    def step_count(self, t0: Scalar, t1: Scalar, longest: Scalar | None = None) -> Array:
        last = jnp.ceil((t1 - self.problem.start) / self.width - self.slack)
        return jnp.where(t1 > t0, jnp.maximum(last - self.cells_passed(t0), 1), 0).astype(int)

    def _advance(
        self, t0: Scalar, t1: Scalar, y: Array, passed: Array, x: Named, control: Control | None, rough: bool
    ) -> Array:
        """Advance from `t0` to `t1` within one age cell, with the population and its rates frozen at `x`.

        A `rough` advance is of first order, and spares the exponentials and the births.
        """

        def controls(t: Scalar, x: Named) -> Named:
            return self.named_controls(control(t) if control else self.controls.vector(self.problem, t, x))  # type: ignore[union-attr, arg-type]

        middle, h = (t0 + t1) / 2, t1 - t0
        model, u = at_time(self.model, middle), controls(middle, x)
        parts = self.parts(middle, passed)
        hazard = h * parts.means("mortality", model.mortality(parts.ages, middle, x, u), h / self.width)
        if rough:
            density = y[: self.cohorts] / (1 + hazard)
        else:
            births = x.integral(over_ages("fertility", model.fertility(x.ages, middle, x, u), x.ages) * x.density)
            density, before = y[: self.cohorts] * jnp.exp(-hazard), self.cohort_edges(t0, passed)[1][0]
            newborn = (before * density[0] + h * births * jnp.exp(-hazard[0] / 2)) / (before + h)
            density = jnp.where(jnp.arange(self.cohorts) == 0, newborn, density)

        def rates(t: Any, rest: Array, _: None) -> Array:
            now = Named(vars(x) | vars(label(self.model.states, rest)))
            u = controls(t, now)
            return stack([*self.model_rates(t, now, u), *self.integrands(t, now, u)])

        solver = Radau() if self.stiff else RK4
        rest = solver.step(diffrax.ODETerm(rates), t0, t1, y[self.cohorts :], None, None, False)[0]
        return jnp.concatenate([density, rest])

    def step(self, j: Count, count: Count, t0: Scalar, t1: Scalar, y: Array, control: Control | None) -> Array:
        """Take a step of the exponential midpoint rule, which is of second order and keeps a density positive."""
        passed = self.cells_passed(t0) + j
        t0 = jnp.where(j == 0, t0, self.problem.start + passed * self.width)
        t1 = jnp.where(j == count - 1, t1, self.problem.start + (passed + 1) * self.width)
        middle = (t0 + t1) / 2
        half = self._advance(t0, middle, y, passed, self.view(t0, y, passed), control, True)
        y = self._advance(t0, t1, y, passed, self.view(middle, half, passed), control, False)
        older = jnp.concatenate([y[:1], y[: self.cells], y[self.cohorts :]])
        return jnp.where(self.cells_passed(t1) > passed, older, y)

    def _coarsened(self, fine: "AgeSystem", t: Scalar, y: Array) -> Array:
        """Share out the individuals of a vector on twice as many cells among these cells."""
        numbers = jnp.pad(y[: fine.cohorts] * fine.cohort_edges(t)[1], 1)
        odd = fine.cells_passed(t) > 2 * self.cells_passed(t)
        numbers = jnp.where(odd, numbers[1:], numbers[:-1]).reshape(self.cohorts, 2).sum(axis=1)
        widths = self.cohort_edges(t)[1]
        wide = widths > 10 * self.slack * self.width
        nearest = jnp.where(jnp.arange(self.cohorts) == 0, y[0], y[fine.cells])
        return jnp.concatenate([jnp.where(wide, numbers / jnp.where(wide, widths, 1), nearest), y[fine.cohorts :]])

    def _rollout(self, times: Times, count: Count, control: Plan | None, reversible: bool) -> Array:
        def step(k: Array, j: Array, steps: Array, y: Vector) -> Vector:
            return self.take_step(j, steps, times[k], times[k + 1], None, y, control and control(k))

        def steps_in(k: Array) -> Array:
            return self.count_steps(times[k], times[k + 1], None)

        return rollout(steps_in, step, self.initial(), count, times.size, reversible=reversible)[1]

    def _watched(self, watch: Watch, t: Scalar, y: Vector, control: Feedback, inwards: int) -> Array:
        if self.breakpoints is None:
            return watch(t, y, control(t, y))
        beside = t + inwards * self.breakpoints.margin
        return jnp.maximum(
            watch(beside, y, control(beside, y)), watch_instant(self.breakpoints, watch, t, y, control(t, y))
        )

    def follow(self, times: Times, count: Count, control: Plan | None, rtol: ArrayLike, method: Method = USUAL) -> Path:
        """Extrapolate from these cells and twice as many. The path's `error` estimates that of the finer run."""
        fine = dataclasses.replace(self, problem=with_cells(self.problem, 2 * self.cells))
        nodes = jnp.minimum(jnp.arange(len(times)), count)
        times = jnp.asarray(times)[nodes]
        halves = jnp.append(jnp.column_stack([times[:-1], (times[:-1] + times[1:]) / 2]), times[-1])
        coarse = self._rollout(times, count, control, method.reversible)[nodes]
        finer = fine._rollout(halves, 2 * count, control and (lambda k: control(k // 2)), method.reversible)[2 * nodes]
        better = jax.vmap(functools.partial(self._coarsened, fine))(times, finer)
        values = better + (better - coarse) / 3
        values = (
            jnp.where((jnp.arange(values.shape[1]) < self.cohorts) & (values < 0), better, values).at[0].set(coarse[0])
        )

        def watched(watch: Watch, k: Array) -> Array:
            own = self.feedback(control and control(k))
            return jnp.maximum(*(self._watched(watch, times[k + i], values[k + i], own, 1 - 2 * i) for i in (0, 1)))

        peaks = (
            jax.vmap(functools.partial(watched, method.watch))(jnp.minimum(nodes, count - 1)).max(axis=0)
            if method.watch
            else jnp.zeros(0)
        )
        rough, series = (jax.vmap(own.series)(times[1:], y[1:]) for own, y in ((self, coarse), (fine, finer)))
        gaps, sizes, end = jnp.abs(series - rough).max(axis=0), jnp.abs(series).max(axis=0), times[-1]
        error = jax.lax.stop_gradient(jnp.max(gaps / jnp.where(sizes > 0, sizes, 1)) / 3)
        terminal = (4 * fine.terminal_cost(end, finer[-1]) - self.terminal_cost(end, coarse[-1])) / 3
        code, time, subject = self._diagnose(times, values)
        if self.reach is not None:
            steps = self.step_count(times[0], end)
            is_coarse = even_coarseness(self.reach, times[0], steps * self.width, steps) > _MOST_COARSENESS
            code = first_of((is_coarse, Code.INACCURATE), otherwise=code)
        if self.breakpoints is not None:
            code = first_of((self.breakpoints.are_too_many(), Code.TOO_MANY_JUMPS), otherwise=code)
        maxima = jax.vmap(self.series)(times, values).max(axis=0) if method.maxima else None
        path = Path(values, code, time, subject, peaks, maxima, error, terminal - self.terminal_cost(end, values[-1]))
        # The error at a jump depends on its place in its cell, so extrapolation does not remove it.
        return path._replace(remains=2.0) if self.jumps or self.initial_jumps else path

    def _diagnose(self, times: Array, values: Array) -> tuple[Array, Array, Array]:
        bad = ~jnp.isfinite(values) | ((jnp.arange(values.shape[1]) < self.cohorts) & (values < 0))
        row = jnp.argmax(bad.any(axis=1))
        entry = jnp.argmax(bad[row]) - self.cohorts
        huge = jnp.isinf(values[row]).any() | (jnp.max(jnp.abs(values[jnp.maximum(row - 1, 0)])) > 1e30)
        code = first_of(
            (~bad.any(), Code.COMPLETED),
            (jnp.isfinite(values[row]).all(), Code.NEGATIVE_DENSITY),
            (huge, Code.BLOW_UP),
            otherwise=Code.NOT_A_NUMBER,
        )
        return code, times[row], jnp.where(entry < 0, self.subjects().index("the density"), entry)

    def profile(self, t: Scalar, y: Array, per_head: bool) -> Array:
        """Return the cohorts' values at the middles of the age cells. `per_head` turns costates into densities."""
        ages, widths = self.cohort_edges(t)
        values = y[: self.cohorts] / (jnp.where(widths > 0, widths, 1) if per_head else 1)
        thin = widths < 1e-2 * self.width
        values = jnp.where(thin, jnp.where(jnp.arange(self.cohorts) == 0, values[1], values[-2]), values)
        return jnp.interp((jnp.arange(self.cells) + 0.5) * self.width, ages, values)
