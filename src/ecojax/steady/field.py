"""A model at constant controls, as a vector field whose roots are its equilibria."""

from collections.abc import Callable, Sequence
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.copies import with_fields
from ecojax.core.model import at_time
from ecojax.core.named import Named, label
from ecojax.core.past import at_rest, has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import constant_controls, controls_of, initial_vector, states_of
from ecojax.core.roster import Roster, named_arrays, roster
from ecojax.core.values import Written
from ecojax.runtime.kernels import compiled
from ecojax.runtime.precision import epsilon
from ecojax.steady.averaging import Mean
from ecojax.steady.dependence import what_rates_recall
from ecojax.steady.period import Period, changing_pulses, period_of, without_pulses
from ecojax.steady.period_map import PeriodMap, Rates
from ecojax.steady.seasons import SAMPLED_TIMES
from ecojax.steady.terms import delayed_terms, delays_of, model_rates, new_infections
from ecojax.structure.delays import Delays, taken

# Larger constants would be slow to compile.
_MOST_CONSTANT_PROBES = 50_000
Terms = Callable[[Problem, Array, Named, Named], Sequence[ArrayLike]]
Kind = Literal["ode", "discrete", "periodic"]


class Field(eqx.Module):
    """The rates of some of a problem's states, as their `mean` over time.

    With pulses or seasons it is a map, and its rates are the change over one period, from just before any first pulse.
    With delays they are the rates at rest, where the past is like the present, unless a method is given a `past`.

    Attributes:
        names: the states that a vector `x` holds. The others stay at their initial values.
        infected: those of the model's states that its `infections` names.
        kind: "discrete" has pulses and no rates, and "periodic" has rates with pulses or seasons.
        multiple: for a map, that of `period_of` at which it repeats.
    """

    problem: Problem
    mean: Mean
    multiple: ArrayLike
    names: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    kind: Kind = eqx.field(static=True)

    def varied(self, **values: object) -> Self:
        problem = self.problem.replace(**values)
        return with_fields(self, problem=problem, mean=self.mean.following(problem))

    @property
    def layout(self) -> Roster:
        return roster(self.problem._groups, self.names)

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def is_infected(self) -> np.ndarray:
        return self.layout.spread([name in self.infected for name in self.names]).astype(bool)

    @property
    def is_map(self) -> bool:
        return self.kind != "ode"

    @property
    def has_delays(self) -> bool:
        return has_delays(self.problem)

    @property
    def recalled(self) -> set[str]:
        """The states and controls that its own rates read with a delay."""
        if not self.has_delays:
            return set()
        return set().union(*map(what_rates_recall(self.problem).__getitem__, self.names))

    @property
    def noise(self) -> float:
        """A bound on the error of a multiplier near the unit circle."""
        return dict(ode=0.0, discrete=epsilon() ** 0.8, periodic=epsilon() ** 0.5)[self.kind]

    def between_pulses(self) -> Self:
        """The field of its rates alone, if it has any, as their mean over some times of the period."""
        if self.kind != "periodic":
            return self
        shares = np.random.default_rng(0).uniform(size=SAMPLED_TIMES)
        mean = Mean(self.period().length * shares, np.full(shares.size, 1 / shares.size))  # type: ignore[arg-type]
        return with_fields(self, kind="ode", mean=mean)

    def period(self) -> Period:
        return period_of(self.problem, self.multiple)

    def _initial_values(self) -> Named:
        return states_of(self.problem).named(initial_vector(self.problem))

    def initial(self) -> Array:
        values = self._initial_values()
        return self.layout.vector(values[name] for name in self.names)

    def _with_the_others(self, x: Array) -> Named:
        values = vars(self._initial_values()) | vars(self.layout.named(jnp.asarray(x)))
        return named_arrays(values, self.problem._groups)

    def _with_all(self, x: Array) -> Array:
        states, values = states_of(self.problem), self._with_the_others(x)
        return states.vector(values[name] for name in states.names)

    @property
    def places(self) -> np.ndarray:
        """Of its states among all."""
        return np.flatnonzero(states_of(self.problem).spread([name in self.names for name in self.problem.initial]))

    def _mean(
        self, terms: Terms, x: Array, times: Array, past: Array | None = None, weights: Array | None = None
    ) -> Array:
        problem = self.problem
        if self.has_delays:
            # They take no average, so there is one time.
            return taken(
                delayed_terms(problem, terms is new_infections, times[0], self._with_all(x), past), self.places
            )
        states, controls = self._with_the_others(x), controls_of(problem).named(constant_controls(problem))

        def at(t: Array) -> Array:
            values = label(problem.model.states, terms(problem, t, states, controls))
            return self.layout.vector((values[name] for name in self.names), "The term of '{}'")

        values = jax.vmap(at)(times)
        return jnp.mean(values, axis=0) if weights is None else jnp.sum(weights[:, None] * values, axis=0)

    def _own_mean(self, terms: Terms, x: Array, begin: ArrayLike, past: Array | None = None) -> Array:
        timed = with_fields(self, problem=self.mean.as_timed(self.problem))
        return timed._mean(terms, x, jnp.add(begin, self.mean.offsets), past, self.mean.weights)

    def mean_rates(self, x: Array, times: Array) -> Array:
        return self._mean(model_rates, x, times)

    def rates(self, x: Array) -> Array:
        return self.image(x) - x if self.is_map else self._own_mean(model_rates, x, self.begin())

    def infections(self, x: Array) -> Array:
        begin = self.period().begin if self.is_map else self.begin()
        return self._own_mean(new_infections, x, begin)

    def begin(self) -> ArrayLike:
        """The time from which the rates must stay the same."""
        if self.has_delays and isinstance(model := self.problem.model, Written) and model._reads_history_of_definitions:
            return self.problem.start + 1.001 * jax.lax.stop_gradient(self.lags().max())
        return self.problem.start

    def lags(self) -> Array:
        return delays_of(self.problem).values(self.problem)

    def past_at(self, x: Array) -> Array:
        """A row of a past."""
        found, controls = delays_of(self.problem), constant_controls(self.problem)
        return jnp.concatenate([taken(self._with_all(x), found.state_places), taken(controls, found.control_places)])

    def rates_after(self, x: Array, past: Array, elapsed: Array | None = None) -> Array:
        """With `elapsed`, at that time after the start."""
        return self._own_mean(model_rates, x, self.begin() if elapsed is None else self.problem.start + elapsed, past)

    def infections_after(self, x: Array, past: Array) -> Array:
        return self._own_mean(new_infections, x, self.begin(), past)

    def history(self, elapsed: Array) -> Array:
        """The past at that time after the start, for the lags that reach back before it. No control ever varied."""
        found = delays_of(self.problem)
        given = Delays(self.problem, found).history(self.problem.start + elapsed - self.lags())
        return jnp.where(np.arange(found.width) < found.states.size, given, self.past_at(self.initial()))

    def early_rates(self, x: Array, elapsed: Array, reaching: Array) -> Array:
        """If the states have been `x` since the start, and some lags are still `reaching` into the history."""
        return self.rates_after(x, jnp.where(reaching[:, None], self.history(elapsed), self.past_at(x)), elapsed)

    def delayed_slopes(self, terms: Callable[[Array, Array], Array], x: Array) -> Array:
        """For each lag, the Jacobian of `terms(x, past)` at rest in the states that long ago."""
        found = delays_of(self.problem)
        slopes = jax.jacfwd(terms, 1)(x, jnp.tile(self.past_at(x), (found.count, 1)))
        return jnp.moveaxis(slopes[..., : found.states.size], 1, 0) @ (found.state_places[:, None] == self.places)

    def _on_all_states(self, function: Callable[[PeriodMap, Array], Array], x: Array, period: Period) -> Array:
        states = states_of(self.problem)
        moving = states.spread([name in self.names for name in states.names]).astype(bool)
        whole = function(PeriodMap(self.problem, period, moving), self._with_all(x))
        return whole if moving.all() else whole[..., np.flatnonzero(moving)]

    def _course(self, x: Array, shares: np.ndarray | Array, period: Period, changed: Rates | None) -> Array:
        states, sizes = states_of(self.problem), self._with_the_others(self.scales())
        scales = jax.lax.stop_gradient(jnp.abs(states.vector(sizes[name] for name in states.names)))
        return self._on_all_states(lambda own, whole: own.course(whole, shares, scales, changed), x, period)

    def course(self, x: Array, shares: np.ndarray | Array, infectivity: Array | None = None) -> Array:
        """The states of a map at shares of one period, with the new infections multiplied by `infectivity`."""
        states, controls = states_of(self.problem), controls_of(self.problem).named(constant_controls(self.problem))

        def more_infectious(t: Array, whole: Array, rates: Array) -> Array:
            terms = new_infections(self.problem, t, states.named(whole), controls)
            return rates + (infectivity - 1) * states.vector(terms, "The term of '{}'")  # type: ignore[operator]

        return self._course(x, shares, self.period(), None if infectivity is None else more_infectious)

    def flow(self, x: Array, shares: np.ndarray, length: Array) -> Array:
        """The states of a field that is no map, at shares of a length of time."""
        whole = with_fields(self, names=tuple(self.problem.initial))
        changed = (lambda t, x, rates: whole.rates(x)) if self.mean.is_average else None
        return self._course(x, shares, without_pulses(self.problem.start, length), changed)

    def image(self, x: Array) -> Array:
        """The states one period later."""
        return _image(self, x)

    def after_first_pulses(self, x: Array) -> Array:
        return self._on_all_states(PeriodMap.after_first_pulses, x, self.period())

    def mean_jump(self, x: Array, pulse: int, times: Array) -> Array:
        acting = np.arange(len(changing_pulses(self.problem))) == pulse

        def mean(period: PeriodMap, whole: Array) -> Array:
            return jax.vmap(lambda t: period.jumped(t, whole, jnp.asarray(acting)) - whole)(times).mean(axis=0)

        return self._on_all_states(mean, x, self.period())

    def motions(self, x: Array) -> Array:
        """A row for each thing that moves the states: the rates, and each pulse. It takes no integration."""
        if not self.is_map:
            return self.rates(x)[None]
        begin, length, every, counts, delays = self.period()
        turns = np.arange(SAMPLED_TIMES)[:, None] % counts
        rows = [self.mean_jump(x, *own) for own in enumerate((begin + delays + turns * every).T)]
        if self.kind == "periodic":
            shares = np.random.default_rng(0).uniform(size=SAMPLED_TIMES)
            rows.append(length * self.mean_rates(x, begin + length * shares))
        return jnp.stack(rows)

    def linearisation(self, x: Array) -> Array:
        """The matrix whose eigenvalues decide stability: the Jacobian of the rates, or of the map."""
        return jax.jacfwd(self.image if self.is_map else self.rates)(x)

    def scales(self) -> Array:
        x = jnp.abs(self.initial())
        return jax.lax.stop_gradient(jnp.where(x > 0, x, jnp.where(x.any(), x.max(), 1.0)))

    def probes(self, count: int) -> Array:
        if count * self.size > _MOST_CONSTANT_PROBES:
            return self.scales() * jnp.exp(-2 * jax.random.uniform(jax.random.key(0), (count, self.size)))
        return self.scales() * np.exp(np.random.default_rng(0).uniform(-2, 0, (count, self.size)))

    def pace(self) -> Array:
        """The size of the model's rates per head."""
        if self.is_map:
            return jnp.ones(())
        return jnp.max(jnp.abs(jnp.diag(self.jacobian(self.probes(1)[0]))))

    def jacobian(self, x: Array) -> Array:
        """With 0 where there is no derivative."""
        return jnp.nan_to_num(jax.jacfwd(self.rates)(x), posinf=0, neginf=0)


@compiled
def _image(field: Field, x: Array) -> Array:
    if field.kind == "discrete":
        return field._on_all_states(PeriodMap.without_rates, x, field.period())
    return field.course(x, np.arange(2.0))[-1]


def infected_states(problem: Problem) -> tuple[str, ...]:
    """Those that the model's `infections` names."""
    x, u = states_of(problem).named(initial_vector(problem)), controls_of(problem).named(constant_controls(problem))
    x, u = at_rest(problem, x, u) if has_delays(problem) else (x, u)
    return tuple(at_time(problem.model, problem.start).infections(problem.start, x, u))


def counters_of(field: Field) -> tuple[str, ...]:
    return tuple(name for name in field.problem.initial if name not in field.names)


def all_states(field: Field, x: np.ndarray) -> Named:
    """The last axis of `x` by name, with NaN for the counters."""
    known = dict(zip(field.layout.entries, np.moveaxis(x, -1, 0), strict=True))
    values = {name: known.get(name, np.full(x.shape[:-1], np.nan)) for name in states_of(field.problem).entries}
    return Named(values if x.ndim > 1 else {name: float(value) for name, value in values.items()})
