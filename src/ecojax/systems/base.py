"""What the optimiser and the ensembles know of a model: how its state and cost advance."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.constraint import Constraint
from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import shape_of
from ecojax.core.named import Named
from ecojax.core.past import with_values
from ecojax.core.problem import Problem
from ecojax.core.readings import (
    constraint_names,
    controls_of,
    horizon_range,
    indices_of,
    rates_of,
    states_of,
    values_at,
)
from ecojax.core.roster import flat, shaped
from ecojax.core.status import Status
from ecojax.events.breakpoints import Breakpoints, set_apart
from ecojax.events.pulses import Log, Pulses, records_size
from ecojax.events.thresholds import Thresholds
from ecojax.structure.controls import Control, GivenControls, Watch
from ecojax.structure.delays import Delays
from ecojax.structure.forcing import Reach
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import Switches, switches_of

_ALL_STEPS = 2**30

"""Quantities of `(t, y, u)` whose largest values along a path are wanted. At pulses it is also told which act."""


class Path(NamedTuple):
    """An accurate solution at given times.

    Attributes:
        peaks: the largest value of each watched quantity.
        code: with `time` and `subject`, how it ended.
        error: a relative error that no tolerance controlled.
        correction: what the terminal cost of the last values lacks.
        maxima: the largest value of each of the `series`, if they were asked for.
        jumped: whether a rate jumped at a threshold on the way.
        log: of the pulses, if there are any.
    """

    values: Array
    peaks: Array
    code: Array
    time: Array
    subject: Array
    error: Any = 0.0
    correction: Any = 0.0
    maxima: Array | None = None
    jumped: Array | bool = False
    log: Log | None = None


class AbstractSystem(abc.ABC):
    """A problem's equations on one flat vector `y`: the states, the cost so far, each total, then any records and
    the tail that delays need.

    Attributes:
        size: the number of entries of `y` that are states.
        depth: the most steps that one interval may take.
        steps_are_free: whether steps may be shortened at will, with no new compilation.
        roominess: a factor on the number of steps that a run with delays keeps.
        step_budget: how many steps `follow` may take, if not the usual number.
        controls: those that the user gave, if any. Their jumps are breakpoints too.
        reach: how far a step may go, if anything depends smoothly on the time.
    """

    problem: Problem
    size: int
    depth: int
    steps_are_free, roominess = True, 1
    step_budget: Any = None
    controls: GivenControls | None = None
    switches: Switches | None = None
    breakpoints: Breakpoints | None = None
    reach: Reach | None = None
    thresholds: Thresholds | None = None
    pulses: Pulses | None = None
    delays: Delays | None = None

    def _find_switches(self, problem: Problem, controls: GivenControls | None, apart: bool = True) -> Switches:
        self.switches = switches = switches_of(problem, controls)
        self.numbers, structure = jax.tree.flatten((problem, controls))
        if switches.in_time:
            start, horizon = (jnp.asarray(value, dtype=float) for value in (problem.start, horizon_range(problem)[1]))
            for place in switches.timing if apart else ():
                self.numbers[place] = set_apart(place, jnp.asarray(self.numbers[place], dtype=float), horizon)
            self.breakpoints = Breakpoints(switches, self.numbers, start, horizon)
        self.reach = switches.reach(self.numbers)
        self.problem, self.controls = jax.tree.unflatten(structure, self.numbers)
        return switches

    def given_controls(self, t: Array) -> Array:
        assert self.controls is not None
        return self.controls.vector(self.problem, t)

    def _steps_in_a_piece(self, longest: Array | None) -> Callable[[Array, Array], Array]:
        return lambda begin, end: self.step_count(begin, end, jax.lax.stop_gradient(longest))

    def count_steps(self, t0: Array, t1: Array, longest: Array | None) -> Array:
        """How many fixed steps cover an interval, with one ending at each breakpoint."""
        if self.breakpoints is None:
            return self.step_count(t0, t1, longest)
        last = self.breakpoints.piece(_ALL_STEPS, t0, t1, self._steps_in_a_piece(longest))
        return last.before + last.steps

    def take_step(
        self, j: Array, count: Array, t0: Array, t1: Array, longest: Array | None, y: Array, control: Control
    ) -> Array:
        """Step `j` of those `count`."""
        if self.breakpoints is None:
            return self.step(j, count, t0, t1, y, control)
        piece = self.breakpoints.piece(j, t0, t1, self._steps_in_a_piece(longest))
        return self.step(j - piece.before, piece.steps, piece.begin, piece.end, y, control)

    @abc.abstractmethod
    def initial(self) -> Array: ...

    @abc.abstractmethod
    def view(self, t: Any, y: Array) -> Named:
        """The `x` that costs and constraints are given."""

    @abc.abstractmethod
    def step_count(self, t0: Any, t1: Any, longest: Any) -> Array:
        """How many fixed steps cover a smooth piece."""

    @abc.abstractmethod
    def step(self, j: Any, count: Any, t0: Any, t1: Any, y: Array, control: Control) -> Array:
        """Fixed step `j` of the `count` that cover a smooth piece."""

    @abc.abstractmethod
    def follow(
        self,
        times: Array,
        count: Any,
        control: Callable[[Any], Control],
        rtol: Any,
        watch: Watch | None = None,
        maxima: bool = False,
    ) -> Path:
        """The solution over `count` intervals with its error controlled. `control(k)` serves interval `k`."""

    def drift(self, t: Array, y: Array, u: Array) -> Array:
        """The rate of each entry of `y`, or 0 where `rates` gives none."""
        rates = self.rates(t, y, u)
        return jnp.pad(rates, (y.size - rates.size, 0))

    def hamiltonian(self, t: Array, y: Array, u: Array, costates: Array) -> Array:
        return jnp.sum(costates * self.drift(t, y, u))

    @property
    def has_kinks(self) -> bool:
        """Whether `rounded` changes anything."""
        return False

    def rounded(self, rounding: Array) -> "AbstractSystem":
        """With each abs, min and max of a state or control rounded, over this share of its argument's size."""
        return self

    def with_rounded_kinks(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """For a function of `(t, y)` or `(t, y, u)`."""
        return function

    def series(self, t: Any, y: Array) -> Array:
        """The numbers that results show as curves."""
        return y[: self.size]

    @property
    def totals(self) -> list[Any]:
        return [c for c in self.problem.constraints if c.kind == "total"]

    def model_rates(self, t: Any, x: Named, u: Named) -> list[Any]:
        model = self.problem.model
        rates = rates_of(self.problem, t, x, u)
        if not isinstance(rates, Mapping):
            raise InputError(f"rates must return a dict with an entry for each of: {', '.join(model.states)}.")
        require_known("state in rates:", rates, model.states)
        for name in model.states:
            if name not in rates:
                raise InputError(f"rates gives no rate for the state '{name}'.")
        return [shaped(f"The rate of '{name}'", rates[name], self.problem._groups.shape(name)) for name in model.states]

    def quantity(self, constraint: Constraint, *arguments: object) -> Array:
        value, shape = constraint.quantity(*arguments), shape_of(indices_of(self.problem, constraint))
        if np.ndim(value) and not shape and self.problem._groups.arrays:
            raise InputError(f"'{constraint.name}' gives an array. To limit each group, name the index: over=...")
        return shaped(f"'{constraint.name}'", value, shape)

    def integrands(self, t: Any, x: Named, u: Named) -> list[Any]:
        p = values_at(self.problem, t)
        running = self.problem.running_cost
        totals = [self.rate_of_total(c, t, x, u, p) for c in self.totals]
        records = [jnp.zeros(size)] if (size := records_size(self.problem)) else []
        return [0.0 if running is None else shaped("running_cost", running(t, x, u, p), ()), *totals, *records]

    def rate_of_total(self, total: Constraint, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        """What a total sums over pulses is not integrated too. That leaves what it has of any other controls."""
        roles = roles_of(self.problem)
        if not roles.is_sudden(total.name):
            return self.quantity(total, t, x, u, p)
        if roles.of_constraints[total.name] <= roles.sudden:
            return jnp.zeros(shape_of(indices_of(self.problem, total)))
        others = [jnp.zeros_like(u[name]) if name in roles.sudden else u[name] for name in u]
        return self.quantity(total, t, x, with_values(u, others), p)

    @property
    def tallies(self) -> int:
        """How many entries of `y` follow the states, before any tail."""
        return 1 + len(constraint_names(self.problem, "total")) + records_size(self.problem)

    def final_view(self, constraint: Constraint, t: Array, y: Array) -> Named:
        """The `x` of a final constraint."""
        return self.view(t, y) if self.pulses is None else self.pulses.final_view(constraint, t, y)

    def named_controls(self, u: Any) -> Named:
        return controls_of(self.problem).named(u)

    def point(self, t: Any, y: Array, u: Array) -> tuple[Named, Named]:
        """The `x` and `u` that the problem's functions are given."""
        return self.view(t, y), self.named_controls(u)

    def at_rest(self, y: Array, u: Array) -> Array:
        """With any delayed values like the present ones."""
        return y if self.delays is None else self.delays.at_rest(y, u)

    def terminal_cost(self, t: Any, y: Array) -> Array:
        terminal = self.problem.terminal_cost
        if terminal is None:
            return jnp.zeros(())

        def cost(t: Array, y: Array) -> Array:
            return shaped("terminal_cost", terminal(t, self.view(t, y), values_at(self.problem, t)), ())

        return self.with_rounded_kinks(cost)(t, y)

    def cost(self, t: Any, y: Array) -> Array:
        """The whole cost, in the user's sense, of a path that ends at `(t, y)`."""
        return y[self.size] + self.terminal_cost(t, y)

    def rates(self, t: Any, y: Array, u: Array) -> Array:
        """The rates of the model's ODE states, of the cost and of the totals."""
        x, named = self.point(t, y, u)
        return flat([*self.model_rates(t, x, named), *self.integrands(t, x, named)])

    def subjects(self) -> tuple[str, ...]:
        """What a status can point at: the entries of `rates`, the terminal cost, the pulses, the constraints."""
        states, totals = states_of(self.problem).entries, constraint_names(self.problem, "total")
        pulses = (pulse.name for pulse in self.problem.pulses)
        return (*states, "the running cost", *totals, "the terminal cost", *pulses, *constraint_names(self.problem))

    def status(self, code: Any, time: Any, subject: Any) -> Status:
        return Status(code, time, subject, self.subjects())
