"""When a problem's pulses are due, and what they do to the system's vector.

A state that a final constraint reads at an earlier time is copied then into a record at the end of that vector. Those
moments count as pulses too, and come first.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, require_known
from ecojax.core.moments import FinalStates
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.pulse import Pulse
from ecojax.core.readings import controls_of, horizon_range, resolve, states_of, values_at
from ecojax.core.roster import flat, roster, shaped
from ecojax.core.values import is_traced
from ecojax.runtime.precision import margin_of
from ecojax.structure.conditions import Comparisons, comparisons_of
from ecojax.structure.roles import Names, moment_times, roles_of


class Pulsed(Protocol):
    """What pulses need of a system: the layout of its vector, and the user's view of that."""

    @property
    def problem(self) -> Problem: ...
    @property
    def size(self) -> int: ...
    @property
    def tallies(self) -> int: ...
    @property
    def totals(self) -> Sequence[Constraint]: ...
    def subjects(self) -> tuple[str, ...]: ...
    def drift(self, t: Array, y: Array, u: Array) -> Array: ...
    def view(self, t: Array, y: Array) -> Named: ...
    def point(self, t: Array, y: Array, u: Array) -> tuple[Named, Named]: ...
    def quantity(self, constraint: Constraint, t: Array, x: Named, u: Named, p: Named, /) -> Array: ...
    def rate_of_total(self, total: Constraint, t: Array, x: Named, u: Named, p: Named, /) -> Array: ...
    def with_rounded_kinks(self, function: Callable[..., Array]) -> Callable[..., Array]: ...


def records_size(problem: Problem) -> int:
    return sum(roster(problem._groups, names).size for _, names in roles_of(problem).moments)


def require_moments_within(problem: Problem) -> None:
    if not (moments := roles_of(problem).moments) or is_traced(problem):
        return
    end = problem.start + horizon_range(problem)[1]
    for (name, _), time in zip(moments, moment_times(problem, end), strict=True):
        if not is_traced(time) and not problem.start <= time <= end + 1e-12 * abs(end):
            raise InputError(
                f"'{name}' reads the time {time:g}, which is outside the horizon, from {problem.start:g} to {end:g}."
            )


class Log(NamedTuple):
    """A row for each instant at which pulses acted, as far as they fit. Unused rows have a time of NaN.

    Attributes:
        acted: whether each of the problem's pulses did.
        triggered: whether a condition set them off.
        before: with `after`, the states and the cost so far.
        total: how many such instants there were.
    """

    time: Array
    acted: Array
    triggered: Array
    before: Array
    after: Array
    controls: Array
    total: Array

    @classmethod
    def empty(cls, times: Array, pulses: int, states: int, controls: int) -> Log:
        """Return a log with no entries, from a NaN for each of its rows."""
        xp = jnp if isinstance(times, Array) else np
        acted = xp.zeros((times.size, pulses), dtype=bool)
        sides, amounts = (xp.tile(times[:, None], (1, count)) for count in (states + 1, controls))
        return cls(times, acted, acted.any(axis=1), sides, sides, amounts, xp.asarray(0))  # type: ignore[arg-type]


class Pulses:
    """The pulses of one problem. Arrays have an entry for each of its `moments`, then for each of its own pulses.

    Attributes:
        slack: times that differ by less are one.
        reads: for each entry and each control, whether the one reads the other.
    """

    def __init__(self, system: Pulsed) -> None:
        self.system, self.problem = system, (problem := system.problem)
        self.roles = roles_of(problem)
        self.moments = len(self.roles.moments)
        self.count = self.moments + len(problem.pulses)
        self.has_condition = np.array([False] * self.moments + [pulse.when is not None for pulse in problem.pulses])
        self.slack = 4 * margin_of(problem.start, horizon_range(problem)[1])
        self.reads = np.array([self.controls_among(names) for names in [Names()] * self.moments + self.roles.of_pulses])
        self._records = [roster(problem._groups, names) for _, names in self.roles.moments]
        first = system.size + system.tallies - records_size(problem)
        self._record_begins = list(itertools.accumulate((record.size for record in self._records), initial=first))

    def controls_among(self, names: Names) -> np.ndarray:
        controls = controls_of(self.problem)
        return controls.spread([name in names for name in controls.names]).astype(bool)

    def timetable(self, end: ArrayLike) -> Timetable:
        """Return when each pulse is due, for a horizon that ends then."""
        problem, never = self.problem, jnp.full(1, jnp.inf, dtype=float)

        def of_pulse(pulse: Pulse) -> Array | tuple[Array, Array]:
            if pulse.every is None:
                return jnp.append(jnp.sort(flat(resolve(problem, time) for time in pulse.at or ())), never)
            first = problem.start if pulse.start is None else resolve(problem, pulse.start)
            what = f"The timing of '{pulse.name}'"
            return shaped(what, first, ()), shaped(what, resolve(problem, pulse.every), ())

        moments = [jnp.append(time, never) for time in moment_times(problem, end)]
        return Timetable([*moments, *map(of_pulse, problem.pulses)], problem.start, end, self.slack)

    def conditions(self, t: Array, y: Array) -> Array:
        """Return whether each pulse's condition holds."""
        x, p = self.system.view(t, y), values_at(self.problem, t)
        holds = [pulse.when is not None and pulse.when(t, x, p) != 0 for pulse in self.problem.pulses]
        return jnp.array([False] * self.moments + holds, dtype=bool)

    def comparisons(self, pulse: Pulse, t: Array, y: Array) -> Comparisons:
        """Return the comparisons in a pulse's condition."""
        leaves, structure = jax.tree.flatten(self.system.view(t, y))

        def condition(t: Array, *leaves: Array) -> object:
            return pulse.when(t, jax.tree.unflatten(structure, leaves), values_at(self.problem, t))  # type: ignore[misc]

        return comparisons_of(pulse.name, condition, *(jnp.asarray(value, dtype=float) for value in (t, *leaves)))

    def changed(self, pulse: Pulse, t: Array, y: Array, u: Array) -> Array:
        """Return the vector with one pulse's change and cost."""
        system, states = self.system, states_of(self.problem)
        x, named = system.point(t, y, u)
        given = t, x, named, values_at(self.problem, t)
        new = pulse.change(*given) if pulse.change else {}
        if not isinstance(new, Mapping):
            raise InputError(f"The change of '{pulse.name}' must return a dict of new values, by the states' names.")
        require_known(f"state in the change of '{pulse.name}':", new, states.names)
        values = states.vector(
            (new[name] if name in new else x[name] for name in states.names), "The new value of '{}'"
        )
        cost = shaped(f"The cost of '{pulse.name}'", pulse.cost(*given), ()) if pulse.cost else 0.0
        return jnp.concatenate([values, (y[system.size] + cost)[None], y[system.size + 1 :]])

    def _recorded(self, moment: int, t: Array, y: Array) -> Array:
        x, record = self.system.view(t, y), self._records[moment]
        begin, end = self._record_begins[moment : moment + 2]
        return jnp.concatenate([y[:begin], record.vector(x[name] for name in record.names), y[end:]])

    def with_records(self, t: Array, y: Array) -> Array:
        """Return the vector with the present states in every record."""
        return functools.reduce(lambda y, moment: self._recorded(moment, t, y), range(self.moments), y)

    def _in_turn(self, t: Array, y: Array, u: Array, acting: Array) -> list[Array]:
        """Return the vector before each pulse, and after the last. One that others may set off comes after them."""
        before = {}
        for i in np.argsort(self.has_condition, kind="stable"):
            before[i] = y
            if i < self.moments:
                y = jnp.where(acting[i], self._recorded(i, t, y), y)
                continue
            changed = functools.partial(self.changed, self.problem.pulses[i - self.moments])
            # One that does not act may be undefined here, and its NaN must not reach a derivative.
            y = jax.lax.cond(acting[i], self.system.with_rounded_kinks(changed), lambda t, y, u: y, t, y, u)
        return [*(before[i] for i in range(self.count)), y]

    def applying(self, constraint: Constraint) -> np.ndarray:
        """Return whether each pulse reads an amount that the constraint does, and that no rate does."""
        sudden = self.controls_among(self.roles.of_constraints[constraint.name] & self.roles.sudden)
        return np.asarray(self.reads[:, sudden].any(axis=1))

    def _seen_by(self, constraint: Constraint, turns: list[Array], acting: Array) -> tuple[Array, Array]:
        y, applies = turns[0], jnp.array(False)
        for i in np.flatnonzero(self.applying(constraint))[::-1]:
            y, applies = jnp.where(acting[i], turns[i], y), applies | acting[i]
        return y, applies

    def in_use(self, u: Array, acting: Array, rest: ArrayLike) -> Array:
        """Return the controls, with `rest` for the sudden ones that none of these pulses reads."""
        unread = self.controls_among(self.roles.sudden) & ~jnp.any(acting[:, None] & self.reads, axis=0)
        return jnp.where(unread, rest, u)

    def seen_by(self, constraint: Constraint, t: Array, y: Array, u: Array, acting: Array) -> tuple[Array, Array]:
        """Return the vector before the first pulse to which a constraint on amounts applies, and whether any does."""
        return self._seen_by(constraint, self._in_turn(t, y, u, acting), acting)

    def act(self, t: Array, y: Array, u: Array, acting: Array) -> Array:
        """Return the vector after the pulses of one instant."""
        system, turns = self.system, self._in_turn(t, y, u, acting)
        if not any(self.roles.is_sudden(total.name) for total in system.totals):
            return turns[-1]

        def term(total: Constraint) -> Array:
            seen, applies = self._seen_by(total, turns, acting)

            def quantity(t: Array, y: Array, u: Array) -> Array:
                given = t, *system.point(t, y, u), values_at(self.problem, t)
                return system.quantity(total, *given) - system.rate_of_total(total, *given)

            value = system.with_rounded_kinks(quantity)(t, seen, self.in_use(u, acting, 0))
            return jnp.where(applies, value, 0)

        def nothing(total: Constraint) -> np.ndarray:
            return np.zeros([self.problem._groups.indices[name].size for name in total.over])

        terms = flat((term if self.roles.is_sudden(total.name) else nothing)(total) for total in system.totals)
        return turns[-1] + jnp.pad(terms, (system.size + 1, y.size - system.size - 1 - terms.size))

    def final_view(self, constraint: Constraint, t: Array, y: Array) -> Named:
        x = states_of(self.problem).named(y)
        own = (i for i, (name, _) in enumerate(self.roles.moments) if name == constraint.name)

        def recall(time: ArrayLike) -> Named:
            record, begin = self._records[i := next(own)], self._record_begins[i]
            kept = record.named(y[begin : begin + record.size])
            outside = (time < self.problem.start - self.slack) | (time > t + self.slack)

            def value(name: str) -> Array:
                return jnp.where(outside, jnp.nan, jnp.where(time >= t - self.slack, x[name], kept[name]))

            values = [value(name) if name in kept else x[name] for name in x]
            return jax.tree.unflatten(jax.tree.structure(x), values)

        return FinalStates(x, recall)


class Timetable(NamedTuple):
    """For each pulse, its sorted times and then infinity; or its first time and its period."""

    entries: list[Array | tuple[Array, Array]]
    start: ArrayLike
    end: ArrayLike
    slack: Array

    def _numbers_before(self, time: ArrayLike) -> Array:
        def count(entry: Array | tuple[Array, Array]) -> Array:
            if isinstance(entry, tuple):
                return jnp.clip(jnp.nan_to_num(jnp.ceil((time - entry[0]) / entry[1])), 0, 2**30).astype(int)
            return jnp.sum(entry < time)

        return jnp.stack([count(entry) for entry in jax.lax.stop_gradient(self.entries)])

    def first(self) -> Array:
        """Return the number of each pulse's first time within the horizon."""
        return self._numbers_before(self.start - self.slack)

    def size(self) -> Array:
        """Return how many times they have in all. A period that is not positive gives no end of them."""
        endless = [~(entry[1] > 0) for entry in self.entries if isinstance(entry, tuple)]
        counts = jnp.minimum(self._numbers_before(self.end + self.slack) - self.first(), 2**24)
        return jnp.where(jnp.array(endless, dtype=bool).any(), 2**24, counts.sum())

    def times(self, numbers: Array) -> Array:
        """Return each pulse's time of that number, within the horizon or not."""
        return jnp.stack(
            [
                entry[0] + number * entry[1] if isinstance(entry, tuple) else entry[jnp.clip(number, 0, entry.size - 1)]
                for entry, number in zip(self.entries, numbers, strict=True)
            ]
        )

    def of(self, pulses: Array, numbers: Array) -> Array:
        """Return the times of some pulses, each of its own number."""
        return jax.vmap(lambda pulse, number: self.times(jnp.full(len(self.entries), number))[pulse])(pulses, numbers)

    def due(self, numbers: Array) -> Array:
        """Return the `times`, but infinity beyond the end, and for a periodic pulse at the end too."""
        times, periodic = self.times(numbers), np.array([isinstance(entry, tuple) for entry in self.entries])
        return jnp.where(times <= self.end + jnp.where(periodic, -self.slack, self.slack), times, jnp.inf)
