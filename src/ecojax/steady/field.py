"""A model at constant controls, as a vector field whose roots are its equilibria."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError, require_between, require_known
from ecojax.core.model import at_time
from ecojax.core.named import Named, label
from ecojax.core.past import at_rest, has_delays, refuse_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.readings import constant_controls, controls_of, horizon_range, initial_vector, resolve, states_of
from ecojax.core.roster import Roster, named_arrays, roster
from ecojax.core.stamping import untitled
from ecojax.core.values import is_traced
from ecojax.simulation.choose import require_ode
from ecojax.simulation.delays import Delays, taken
from ecojax.simulation.kernels import compiled
from ecojax.simulation.lags import require_sound_lags
from ecojax.simulation.precision import epsilon
from ecojax.simulation.roles import roles_of
from ecojax.steady.averaging import Mean, holds_somewhere, mean_over
from ecojax.steady.cycle import MOST_PULSES, changing_pulses, cycle_of, require_periodic_pulses
from ecojax.steady.dependence import what_rates_recall, without_counters
from ecojax.steady.period_map import PeriodMap
from ecojax.steady.terms import delayed_terms, delays_of, model_rates, new_infections

_SAMPLED_TIMES = 200
# Jacobians are dense, and their eigenvalues cost the cube of this.
_MOST_STATES = 2500
# Larger constants would be slow to compile.
_MOST_CONSTANT_PROBES = 50_000
Terms = Callable[[Problem, Array, Named, Named], Sequence[ArrayLike]]
Kind = Literal["ode", "discrete", "pulsed"]


class Field(eqx.Module):
    """The rates of some of a problem's states, as their `mean` over time.

    With pulses it is a map, and its rates are the change over one period, from just before the first pulse.
    With delays they are the rates at rest, where the past is like the present, unless a method is given a `past`.

    Attributes:
        names: the states that a vector `x` holds. The others stay at their initial values.
        infected: those of the model's states that its `infections` names.
        kind: "discrete" has pulses and no rates, and "pulsed" has both.
    """

    problem: Problem
    mean: Mean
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
        return dict(ode=0.0, discrete=epsilon() ** 0.8, pulsed=epsilon() ** 0.5)[self.kind]

    def between_pulses(self) -> Self:
        """The field of its rates alone, if it has any."""
        return with_fields(self, kind="ode") if self.kind == "pulsed" else self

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
        begin = cycle_of(self.problem).begin if self.is_map else self.begin()
        return self._own_mean(new_infections, x, begin)

    def begin(self) -> ArrayLike:
        """The time from which the rates must stay the same."""
        if self.has_delays and getattr(self.problem.model, "_reads_history_of_definitions", False):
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

    def _on_all_states(self, function: Callable[[PeriodMap, Array], Array], x: Array) -> Array:
        states = states_of(self.problem)
        moving = states.spread([name in self.names for name in states.names]).astype(bool)
        whole = function(PeriodMap(self.problem, moving), self._with_all(x))
        return whole if moving.all() else whole[..., np.flatnonzero(moving)]

    def course(self, x: Array, shares: np.ndarray | Array, infectivity: Array | None = None) -> Array:
        """The states at shares of one period, with the new infections multiplied by `infectivity`."""
        states = states_of(self.problem)

        def of_all(period: PeriodMap, whole: Array) -> Array:
            def added(t: Array, whole: Array) -> Array:
                controls = controls_of(self.problem).named(period.controls)
                terms = new_infections(self.problem, t, states.named(whole), controls)
                return (infectivity - 1) * states.vector(terms, "The term of '{}'")  # type: ignore[operator]

            sizes = self._with_the_others(self.scales())
            scales = jax.lax.stop_gradient(jnp.abs(states.vector(sizes[name] for name in states.names)))
            return period.course(whole, shares, scales, None if infectivity is None else added)

        return self._on_all_states(of_all, x)

    def image(self, x: Array) -> Array:
        """The states one period later."""
        return _image(self, x)

    def after_first_pulses(self, x: Array) -> Array:
        return self._on_all_states(PeriodMap.after_first_pulses, x)

    def mean_jump(self, x: Array, pulse: int, times: Array) -> Array:
        acting = np.arange(len(changing_pulses(self.problem))) == pulse

        def mean(period: PeriodMap, whole: Array) -> Array:
            return jax.vmap(lambda t: period.jumped(t, whole, jnp.asarray(acting)) - whole)(times).mean(axis=0)

        return self._on_all_states(mean, x)

    def motions(self, x: Array) -> Array:
        """A row for each thing that moves the states: the rates, and each pulse. It takes no integration."""
        if not self.is_map:
            return self.rates(x)[None]
        cycle = cycle_of(self.problem)
        turns = np.arange(_SAMPLED_TIMES)[:, None] % cycle.counts
        rows = [self.mean_jump(x, *own) for own in enumerate((cycle.begin + cycle.delays + turns * cycle.every).T)]
        if self.kind == "pulsed":
            shares = np.random.default_rng(0).uniform(size=_SAMPLED_TIMES)
            rows.append(cycle.period * self.mean_rates(x, cycle.begin + cycle.period * shares))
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
        return field._on_all_states(PeriodMap.without_rates, x)
    return field.course(x, np.arange(2.0))[-1]


def _span_of(problem: Problem) -> ArrayLike:
    return 1.0 if problem.horizon is None else horizon_range(problem)[1]


def _varies_in_time(field: Field) -> Array:
    shares = np.concatenate([[0], np.random.default_rng(0).uniform(size=_SAMPLED_TIMES), 1.37 * 2.0 ** np.arange(12)])
    offsets = _span_of(field.problem) * shares

    def rates_at(offset: Array) -> Array:
        later, x = with_fields(field, mean=Mean.at(offset)), field.probes(1)[0]
        if not field.has_delays:
            return later.rates(x)
        # At rest, a term such as m(t) * (x(t - tau) - x) would hide its forcing.
        earlier = field.probes(2)[1] / (1 + jnp.sum(field.lags()[:, None] > 1.001 * field.lags(), axis=1))[:, None]
        return later.rates_after(x, jax.vmap(field.past_at)(earlier))

    def differ(rates: Array) -> Array:
        return jnp.any(jnp.abs(rates - sampled[0]) > 100 * epsilon() * jnp.abs(sampled[0]))

    sampled = jax.vmap(rates_at)(offsets)
    problem = with_fields(field.problem, horizon=_span_of(field.problem))
    return differ(sampled) | holds_somewhere(problem, lambda offset: differ(rates_at(offset)))


def fails_to_repeat(field: Field) -> Array:
    """Whether a map's rates or pulses differ from one period to another, or there is no period."""
    cycle, x, random = cycle_of(field.problem), field.probes(1)[0], np.random.default_rng(0)
    turns = jnp.floor(random.uniform(size=_SAMPLED_TIMES) * _span_of(field.problem) / cycle.period) + 1
    later = cycle.period * jnp.concatenate([turns, np.arange(1, _SAMPLED_TIMES), 3 * 2 ** np.arange(6, 12) + 1])
    shares = random.uniform(size=later.size)

    def differs(term: Callable[[Array], Array], times: Array) -> Array:
        now, then = jax.vmap(jax.vmap(lambda t: term(t[None])))(jnp.stack([times, times + later]))
        return jnp.any(jnp.abs(then - now) > epsilon() ** 0.5 * jnp.abs(now).max(axis=0))

    found = [jnp.isnan(cycle.period), differs(lambda t: field.mean_rates(x, t), cycle.begin + shares * cycle.period)]
    for i, (count, every, delay) in enumerate(zip(cycle.counts, cycle.every, cycle.delays, strict=True)):
        times = cycle.begin + delay + every * jnp.floor(shares * count)
        found.append(differs(functools.partial(field.mean_jump, x, i), times))
    return jnp.stack(found).any()


def infected_states(problem: Problem) -> tuple[str, ...]:
    """Those that the model's `infections` names."""
    x, u = states_of(problem).named(initial_vector(problem)), controls_of(problem).named(constant_controls(problem))
    x, u = at_rest(problem, x, u) if has_delays(problem) else (x, u)
    return tuple(at_time(problem.model, problem.start).infections(problem.start, x, u))


@compiled
def _examine(problem: Problem) -> tuple[Field, Array, Array | None]:
    """The field's names; whether it depends on time; and a map's period."""
    model, infected = problem.model, infected_states(problem)
    require_known("infected state", infected, model.states)
    kind: Kind = "ode" if not changing_pulses(problem) else "discrete" if roles_of(problem).is_discrete else "pulsed"
    field = Field(problem, Mean.at(0.0), model.states, infected, kind)
    if field.is_map:
        # This is what says so if a pulse returns the wrong thing.
        jax.eval_shape(field.after_first_pulses, field.initial())
    field = with_fields(field, names=without_counters(problem))
    blank = with_fields(field, problem=None, mean=None)
    if field.is_map:
        return blank, fails_to_repeat(field), cycle_of(problem).period
    return blank, _varies_in_time(field), None


def period_of(field: Field) -> float | None:
    period = _examine(field.problem)[2]
    return None if period is None else float(period)


def _why_no_map(problem: Problem, period: float) -> str:
    if np.isnan(period):
        periods = ", ".join(f"{float(resolve(problem, pulse.every)):.9g}" for pulse in changing_pulses(problem))
        return (
            f"needs pulses with a common period, and the periods {periods} have none within {MOST_PULSES} pulses. "
            "Make each a simple multiple of one, as in every = T and every = 2*T."
        )
    return (
        f"needs a model that repeats with its pulses, every {period:.9g}, and this one depends on time in another way. "
        "Make its rates constant, or give them a period that divides that of the pulses."
    )


def field_of(problem: Problem, average: bool | float, what: str) -> Field:
    """Of all states but the counters. `average` is True for the mean over the horizon, or a length of time."""
    require_problem(problem, horizon=average is True)
    require_ode(problem, what, "For it there are reproduction_number and growth_rate, which simulate also prints.")
    if changing_pulses(problem):
        refuse_delays(problem, f"{what} with pulses", "simulate takes both together.")
    if average is not False:
        refuse_delays(problem, f"{what} of a time average", "Make the rates constant, and leave out average.")
    require_periodic_pulses(problem, what)
    if changing_pulses(problem) and average is not False:
        raise InputError(f"{what} takes no average of a model with pulses. Leave it out: their period is followed.")
    if (size := states_of(problem).size) > _MOST_STATES:
        raise InputError(f"{what} takes at most {_MOST_STATES} states, and this model has {size}. Use fewer groups.")
    problem = untitled(problem)
    require_sound_lags(problem)
    blank, varies, period = _examine(problem)
    mean = Mean.at(0.0)
    if average is not False:
        span = horizon_range(problem)[1] if average is True else require_between("average", average, 1e-300, 1e300)
        mean = mean_over(problem, span)
    elif not is_traced(varies) and varies:
        if period is not None:
            raise InputError(f"{what} {_why_no_map(problem, float(period))}")
        refuse_delays(problem, f"{what} with rates that depend on time", "Make the rates constant.")
        raise InputError(
            f"{what} needs a model that does not depend on time, and this one does. Make its rates constant. "
            "equilibria, bifurcations, sensitivity and explore can instead take its time average: --average PERIOD on "
            "the command line, average=PERIOD in Python."
        )
    return with_fields(blank, problem=problem, mean=mean)


def counters_of(field: Field) -> tuple[str, ...]:
    return tuple(name for name in field.problem.initial if name not in field.names)


def all_states(field: Field, x: np.ndarray) -> Named:
    """The last axis of `x` by name, with NaN for the counters."""
    known = dict(zip(field.layout.entries, np.moveaxis(x, -1, 0), strict=True))
    values = {name: known.get(name, np.full(x.shape[:-1], np.nan)) for name in states_of(field.problem).entries}
    return Named(values if x.ndim > 1 else {name: float(value) for name, value in values.items()})
