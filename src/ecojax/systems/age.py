"""The dynamics of an age-structured model, along its characteristics.

The density is held as the averages over cohorts that age with time, so nothing diffuses. Cohort 0
is being born and widens from nothing; the last is passing the maximum age and narrows to nothing.
Each time a whole age cell has passed, they all move up one place. A step may end anywhere in
between, so neither the horizon nor the control grid need fit the age grid.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.errors import InputError
from ecojax.core.model import at_time
from ecojax.core.named import Named, label, stack
from ecojax.core.problem import Problem
from ecojax.core.readings import initial_vector
from ecojax.core.status import Code, first_of
from ecojax.events.instants import watch_instant
from ecojax.stepping.solvers import RK4, Radau
from ecojax.structure.controls import Control, GivenControls, Watch
from ecojax.structure.forcing import even_coarseness
from ecojax.systems.base import AbstractSystem, Path

# Steps that merely see a feature in time are too long to extrapolate from.
_MOST_COARSENESS = 1 / 3


def _integral(widths: Array, values: Array) -> Array:
    return jnp.sum(widths * values)


def over_ages(what: str, values: Any, ages: Array) -> Array:
    if values is None or jnp.shape(values) not in ((), ages.shape):
        raise InputError(f"{what} must return one number, or one for each age in a.")
    return jnp.broadcast_to(jnp.asarray(values, dtype=float), ages.shape)


class AgeSystem(AbstractSystem):
    """`y` holds the cohorts' densities, the coupled states, the cost and the totals."""

    steps_are_free = False
    model: Any

    def __init__(self, problem: Problem, stiff: bool = False, cells: int | None = None) -> None:
        self.problem, self.stiff = problem, stiff
        self.model = problem.model
        self.cells = cells or self.model.cells
        self.cohorts = self.cells + 1
        self.size = self.cohorts + len(self.model.states)
        self.depth = max(64, 2**17 // self.cells)
        self.width = self.model.max_age / self.cells
        self.slack = 1e-9 if jax.config.read("jax_enable_x64") else 1e-3

    @classmethod
    def of(cls, problem: Problem, stiff: bool = False, controls: GivenControls | None = None) -> "AgeSystem":
        self = cls(problem, stiff)
        self._find_switches(problem, controls)
        self.model = self.problem.model
        return self

    def cells_passed(self, t: Any) -> Array:
        return jax.lax.stop_gradient(jnp.floor((t - self.problem.start) / self.width + self.slack))

    def cohort_edges(self, t: Any, passed: Any = None) -> tuple[Array, Array]:
        """Each cohort's middle age and width at `t`."""
        passed = self.cells_passed(t) if passed is None else passed
        phase = (t - self.problem.start) / self.width - passed
        place = jnp.arange(self.cohorts)
        young = jnp.where(place == 0, 0, place - 1 + phase)
        old = jnp.where(place == self.cells, self.cells, place + phase)
        # No rate is ever read at the maximum age, where mortality may be infinite.
        middles = jnp.clip((young + old) / 2, 1e3 * self.slack / 8, self.cells - 1e3 * self.slack / 8)
        return middles * self.width, (old - young) * self.width

    def initial(self) -> Array:
        ages = (jnp.arange(4 * self.cells) + 0.5) * self.width / 4
        density = over_ages("initial_density", at_time(self.model, self.problem.start).initial_density(ages), ages)
        density = density.reshape(self.cells, 4).mean(axis=1)
        return jnp.concatenate([density[:1], density, initial_vector(self.problem), jnp.zeros(1 + len(self.totals))])

    def view(self, t: Any, y: Array, passed: Any = None) -> Named:
        ages, widths = self.cohort_edges(t, passed)
        density, integral = y[: self.cohorts], jax.tree_util.Partial(_integral, widths)
        coupled = label(self.model.states, y[self.cohorts :])
        return Named(
            {
                "population": integral(density),
                **vars(coupled),
                "ages": ages,
                "density": density,
                "integral": integral,
            }
        )

    def series(self, t: Any, y: Array) -> Array:
        return jnp.concatenate([self.view(t, y).population[None], y[self.cohorts : self.size]])

    def subjects(self) -> tuple[str, ...]:
        subjects = super().subjects()
        place = subjects.index("the terminal cost")
        return (*subjects[:place], "the density", *subjects[place:])

    def step_count(self, t0: Any, t1: Any, longest: Any = None) -> Array:
        last = jnp.ceil((t1 - self.problem.start) / self.width - self.slack)
        return jnp.where(t1 > t0, jnp.maximum(last - self.cells_passed(t0), 1), 0).astype(int)

    def _advance(self, t0: Any, t1: Any, y: Array, passed: Array, x: Named, control: Control, rough: bool) -> Array:
        """From `t0` to `t1` within one age cell, with the population and its rates frozen at `x`.

        A `rough` advance is of first order, and spares the exponentials and the births.
        """
        middle, h = (t0 + t1) / 2, t1 - t0
        model, u = at_time(self.model, middle), self.named_controls(control(middle))
        ages = self.cohort_edges(middle, passed)[0]
        hazard = h * over_ages("mortality", model.mortality(ages, middle, x, u), ages)
        if rough:
            density = y[: self.cohorts] / (1 + hazard)
        else:
            births = x.integral(over_ages("fertility", model.fertility(x.ages, middle, x, u), ages) * x.density)
            density, before = y[: self.cohorts] * jnp.exp(-hazard), self.cohort_edges(t0, passed)[1][0]
            newborn = (before * density[0] + h * births * jnp.exp(-hazard[0] / 2)) / (before + h)
            density = jnp.where(jnp.arange(self.cohorts) == 0, newborn, density)

        def rates(t: Any, rest: Array, _: Any) -> Array:
            now, u = Named(vars(x) | vars(label(self.model.states, rest))), self.named_controls(control(t))
            return stack([*self.model_rates(t, now, u), *self.integrands(t, now, u)])

        solver = Radau() if self.stiff else RK4
        rest = solver.step(diffrax.ODETerm(rates), t0, t1, y[self.cohorts :], None, None, False)[0]
        return jnp.concatenate([density, rest])

    def step(self, j: Any, count: Any, t0: Any, t1: Any, y: Array, control: Control) -> Array:
        """The exponential midpoint rule: second order, and a density cannot turn negative."""
        passed = self.cells_passed(t0) + j
        t0 = jnp.where(j == 0, t0, self.problem.start + passed * self.width)
        t1 = jnp.where(j == count - 1, t1, self.problem.start + (passed + 1) * self.width)
        middle = (t0 + t1) / 2
        half = self._advance(t0, middle, y, passed, self.view(t0, y, passed), control, True)
        y = self._advance(t0, t1, y, passed, self.view(middle, half, passed), control, False)
        older = jnp.concatenate([y[:1], y[: self.cells], y[self.cohorts :]])
        return jnp.where(self.cells_passed(t1) > passed, older, y)

    def _coarsened(self, fine: "AgeSystem", t: Any, y: Array) -> Array:
        """A state on twice as many cells, with its individuals shared out among these."""
        numbers = jnp.pad(y[: fine.cohorts] * fine.cohort_edges(t)[1], 1)
        odd = fine.cells_passed(t) > 2 * self.cells_passed(t)
        numbers = jnp.where(odd, numbers[1:], numbers[:-1]).reshape(self.cohorts, 2).sum(axis=1)
        widths = self.cohort_edges(t)[1]
        wide = widths > 10 * self.slack * self.width
        nearest = jnp.where(jnp.arange(self.cohorts) == 0, y[0], y[fine.cells])
        return jnp.concatenate([jnp.where(wide, numbers / jnp.where(wide, widths, 1), nearest), y[fine.cohorts :]])

    def follow(
        self,
        times: Array,
        count: Any,
        control: Callable[[Any], Control],
        rtol: Any,
        watch: Watch | None = None,
        maxima: bool = False,
    ) -> Path:
        """Extrapolated from this grid and one twice as fine. `error` estimates that of the finer one."""
        fine = AgeSystem(self.problem, self.stiff, 2 * self.cells)
        fine.breakpoints = self.breakpoints

        def across(system: AgeSystem, k: Array, t0: Array, t1: Array, y: Array) -> Array:
            steps = system.count_steps(t0, t1, None)
            return jax.lax.fori_loop(0, steps, lambda j, y: system.take_step(j, steps, t0, t1, None, y, control(k)), y)

        def extrapolated(coarse: Array, finer: Array) -> Array:
            y = finer + (finer - coarse) / 3
            return jnp.where((jnp.arange(y.size) < self.cohorts) & (y < 0), finer, y)

        def watched(t: Array, y: Array, k: Array, inwards: int) -> Array:
            assert watch is not None
            if self.breakpoints is None:
                return watch(t, y, control(k)(t))
            beside = t + inwards * self.breakpoints.margin
            return jnp.maximum(
                watch(beside, y, control(k)(beside)), watch_instant(self.breakpoints, watch, t, y, control(k)(t))
            )

        def cross(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            coarse, finer, values, peaks, gaps, sizes = carry
            t0, t1 = times[k], times[k + 1]

            def half(i: Array, y: Array) -> Array:
                middle = (t0 + t1) / 2
                return across(fine, k, jnp.where(i == 0, t0, middle), jnp.where(i == 0, middle, t1), y)

            coarse, finer = across(self, k, t0, t1, coarse), jax.lax.fori_loop(0, 2, half, finer)
            y = extrapolated(coarse, self._coarsened(fine, t1, finer))
            if watch is not None:
                peaks = jnp.maximum(peaks, jnp.maximum(watched(t0, values[k], k, 1), watched(t1, y, k, -1)))
            series = fine.series(t1, finer)
            gaps, sizes = (
                jnp.maximum(gaps, jnp.abs(series - self.series(t1, coarse))),
                jnp.maximum(sizes, jnp.abs(series)),
            )
            return coarse, finer, jax.lax.dynamic_update_index_in_dim(values, y, k + 1, 0), peaks, gaps, sizes

        times, y = jnp.asarray(times), self.initial()
        peaks = jnp.zeros(0) if watch is None else watched(times[0], y, jnp.array(0), 1)
        none = jnp.zeros(1 + len(self.model.states))
        carry = y, fine.initial(), jnp.tile(y, (times.size, 1)), peaks, none, none
        coarse, finer, values, peaks, gaps, sizes = jax.lax.fori_loop(0, count, cross, carry)
        values, end = values[jnp.minimum(jnp.arange(times.size), count)], times[count]
        terminal = (4 * fine.terminal_cost(end, finer) - self.terminal_cost(end, coarse)) / 3
        error = jax.lax.stop_gradient(jnp.max(gaps / jnp.where(sizes > 0, sizes, 1)) / 3)
        correction = terminal - self.terminal_cost(end, values[-1])
        code, time, subject = self._diagnose(times, values)
        if self.reach is not None:
            steps = self.step_count(times[0], end)
            is_coarse = even_coarseness(self.reach, times[0], steps * self.width, steps) > _MOST_COARSENESS
            code = first_of((is_coarse, Code.INACCURATE), otherwise=code)
        if self.breakpoints is not None:
            code = first_of((self.breakpoints.are_too_many(), Code.TOO_MANY_JUMPS), otherwise=code)
        largest = jax.vmap(self.series)(times, values).max(axis=0) if maxima else None
        return Path(values, peaks, code, time, subject, error, correction, largest)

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

    def profile(self, t: Any, y: Array, per_head: bool) -> Array:
        """Cohort values at the middles of the fixed age cells. `per_head` turns costates into densities of value."""
        ages, widths = self.cohort_edges(t)
        values = y[: self.cohorts] / (jnp.where(widths > 0, widths, 1) if per_head else 1)
        thin = widths < 1e-2 * self.width
        values = jnp.where(thin, jnp.where(jnp.arange(self.cohorts) == 0, values[1], values[-2]), values)
        return jnp.interp((jnp.arange(self.cells) + 0.5) * self.width, ages, values)
