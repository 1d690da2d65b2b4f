"""What a problem's functions see of the past.

The system's vector ends with a *tail*: for each lag, the delayed states and controls as they stand, then their rates.
Costs, constraints and pulses read it as they read the states. Only a step needs the run's whole past, from which it
renews the tail.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ecojax.core.functions import Role, call_functions
from ecojax.core.named import Named
from ecojax.core.past import Earlier, Recalling, at_rest, history_of, timed_parameters
from ecojax.core.problem import Problem
from ecojax.core.readings import (
    controls_of,
    horizon_range,
    idle_controls,
    initial_vector,
    resolve,
    states_of,
    values_at,
)
from ecojax.core.roster import Roster, flat, shaped
from ecojax.runtime.precision import margin_of, separation
from ecojax.structure.lags import Lags, lags_of
from ecojax.structure.roles import moment_times


def taken(vector: Float[Array, "*batch size"], places: np.ndarray) -> Float[Array, "*batch places"]:
    """Select entries of the last axis by slices, which compile to far less than a gather."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1) if places.size else []
    return jnp.concatenate([vector[..., :0], *(vector[..., run[0] : run[-1] + 1] for run in runs)], axis=-1)


def spread(values: Array, places: np.ndarray, size: int) -> Array:
    """Return a vector of zeros with the values at these places."""
    sources = np.full(size, places.size)
    sources[places] = np.arange(places.size)
    return jnp.append(values, 0)[sources]


def tail_size(problem: Problem) -> int:
    return 0 if (found := lags_of(problem)) is None else 2 * found.count * found.width


class Delays:
    """One problem's lags and history. A *table* has a row for each lag: the delayed states, then the controls.

    Attributes:
        size: the length of the tail.
        is_nil: for each lag, whether it is too short for time to resolve. The present value is then read.
    """

    def __init__(self, problem: Problem, found: Lags) -> None:
        self.problem, self.found, self.lags = problem, found, found.values(problem)
        self.size = tail_size(problem)
        self.margin = margin_of(problem.start, 1.0 if problem.horizon is None else horizon_range(problem)[1])
        # A time that is read this near a jump is that of the jump, also while lags are set apart to be differentiated.
        self.slack = 32 * self.margin + 4 * separation() * jax.lax.stop_gradient(self.lags.max())
        self.is_nil = self.lags <= 4 * self.margin

    @classmethod
    def of(cls, problem: Problem) -> "Delays | None":
        return None if (found := lags_of(problem)) is None else cls(problem, found)

    @property
    def are_sound(self) -> Array:
        return jnp.all(self.lags >= 0)

    def history(self, times: Float[Array, "*lags"]) -> Float[Array, "*lags delayed"]:
        """Return the table that the history gives at these times. A time after the start is read at the start."""
        return self._history(jnp.where(times < self.problem.start, times, self.problem.start))

    def _history(self, times: Array) -> Array:
        problem, names = self.problem, (*self.found.states.names, *self.found.controls.names)
        idle = controls_of(problem).named(idle_controls(problem)) if self.found.controls.size else Named()

        def row(t: Array) -> Array:
            p = values_at(problem, t)
            values = (
                history_of(problem, k, t, p) if k in problem.history else (idle if k in idle else p)[k] for k in names
            )
            shape = problem._groups.shape
            return flat(shaped(f"The history of '{k}'", v, shape(k)) for k, v in zip(names, values, strict=True))

        rows = jax.vmap(row)(times.ravel())
        return rows.reshape(*times.shape, self.found.width)

    def with_initial_values(self, table: Array, times: Float[Array, " lags"]) -> Float[Array, "lags delayed"]:
        """Put the initial values in each row of a table whose time is the very start, whatever the history."""
        size, are_at_start = self.found.states.size, jnp.abs(times - self.problem.start) <= self.slack
        initial = jnp.pad(taken(initial_vector(self.problem), self.found.state_places), (0, self.found.controls.size))
        return jnp.where(are_at_start[:, None] & (np.arange(self.found.width) < size), initial, table)

    def tail(self, table: Float[Array, "lags delayed"], rates: Array | None = None) -> Array:
        return jnp.concatenate([table.ravel(), (jnp.zeros_like(table) if rates is None else rates).ravel()])

    def renewed(self, y: Array, table: Float[Array, "lags delayed"], rates: Array | None = None) -> Array:
        return jnp.concatenate([y[: y.size - self.size], self.tail(table, rates)])

    def _tables(self, y: Array) -> Array:
        assert y.size >= states_of(self.problem).size + self.size
        return y[y.size - self.size :].reshape(2, self.found.count, self.found.width)

    def table(self, y: Array) -> Float[Array, "lags delayed"]:
        return self._tables(y)[0]

    def tail_rates(self, y: Array) -> Array:
        return self.tail(self._tables(y)[1])

    def present(self, y: Array, u: Array) -> Float[Array, " delayed"]:
        """Return the present values of the delayed states and controls, as one row of a table."""
        return jnp.concatenate([taken(y, self.found.state_places), taken(u, self.found.control_places)])

    def at_rest(self, y: Array, u: Array) -> Array:
        """Return `y` with a tail in which the past is like the present."""
        return self.renewed(y, jnp.tile(self.present(y, u), (self.found.count, 1)))

    def _recalling(self, t: Scalar, now: Named, own: Roster, table: Array, timed: Named | None = None) -> Named:
        if own.size:
            table = jnp.where(self.is_nil[:, None], own.vector(now[name] for name in own.names), table)
        return Recalling(now, Earlier(t - self.lags, Named(own.named(table)), timed))

    def states(self, t: Scalar, x: Named, y: Array) -> Named:
        own = self.found.states
        return self._recalling(t, x, own, self.table(y)[:, : own.size], timed_parameters(self.problem))

    def controls(self, t: Scalar, u: Named, y: Array) -> Named:
        return self._recalling(t, u, self.found.controls, self.table(y)[:, self.found.states.size :])

    def switching(self, t: Scalar, y: Array, u: Array, is_optimised: bool) -> list[object]:
        """Return quantities that switch wherever the delays make anything do so. One switch stands for the `times`."""
        found: list[object] = [t < self.times(is_optimised), self._history(t - self.lags), self.present(y, u)]
        return found + [self._foreseen(t + lag) for lag in self._of_controls() if is_optimised]

    def _of_controls(self) -> list[Array]:
        return [self.lags[k] for k in np.flatnonzero(self.found.of_controls)]

    def _foreseen(self, t: Scalar) -> list[object]:
        """Return what switches with the time alone, other than at the `turns`. A control jumps a lag before it."""
        problem = self.problem
        x, u = states_of(problem).named(initial_vector(problem)), controls_of(problem).named(idle_controls(problem))
        x, u = at_rest(problem, x, u)
        periodic = [
            (resolve(problem, one.start), resolve(problem, one.every))
            for one in problem.pulses
            if one.every is not None
        ]
        return [
            call_functions(problem, Role.INTEGRATED, t, x, u),
            [jnp.floor((t - (problem.start if first is None else first)) / every) for first, every in periodic],
        ]

    def turns(self) -> Array:
        """Return when the best controls jump: a lag before the end, and before any other jump in their effect."""
        problem, found = self.problem, self.found
        end = problem.start + horizon_range(problem)[1]
        times = [
            problem.start + self.lags,
            *(resolve(problem, time) for one in problem.pulses for time in one.at or ()),
            *moment_times(problem, end),
        ]
        read_at_the_end = [end - self.lags[k] for k in np.flatnonzero(found.at_instants.any(axis=1))]
        every = flat([*times, *read_at_the_end, end])
        return flat([*read_at_the_end, *(every - lag for lag in self._of_controls())])

    def times(self, is_optimised: bool) -> Array:
        """Return when each lag leaves the history and, if optimised, when the best controls have a corner or a jump."""
        problem = self.problem
        if not is_optimised or problem.horizon is None:
            return problem.start + self.lags
        ends = problem.start + jnp.concatenate([self.lags, horizon_range(problem)[1] - self.lags])
        return jnp.concatenate([ends, self.turns()])
