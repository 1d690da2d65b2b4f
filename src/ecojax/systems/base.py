"""The interface between a kind of model and all that runs it: a vector, and how that advances in time."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ecojax.core.cells import summaries_of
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
from ecojax.stepping.event import STEP_BUDGET, Count, Scalar, Vector
from ecojax.structure.controls import Control, Feedback, GivenControls, Watch
from ecojax.structure.delays import Delays
from ecojax.structure.forcing import Reach
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import Switches, switches_of

Times = Float[Array, " times"]
Plan = Callable[[Int[Array, ""]], Control]
"""Returns the control that serves an interval, from that interval's number."""
_ALL_STEPS = 2**30


class Method(NamedTuple):
    """How to follow a system, where the defaults will not do.

    Attributes:
        start: the vector to begin with, in place of the initial one.
        atol: an absolute tolerance, in place of the system's own choice.
        watch: quantities whose largest values are wanted. With `maxima`, so are those of the system's series.
        logged: for how many instants the pulses are logged.
        after: whether the end of each interval is from just after the pulses of its time.
        memory: a factor on the number of steps that are kept for delays.
        reversible: whether the path must have derivatives in reverse mode too.
    """

    start: Vector | None = None
    solver: diffrax.AbstractSolver | None = None
    atol: ArrayLike | None = None
    step_budget: ArrayLike = STEP_BUDGET
    watch: Watch | None = None
    maxima: bool = False
    logged: int = 0
    after: Bool[Array, " intervals"] | None = None
    memory: int = 1
    reversible: bool = False


USUAL = Method()


class Path(NamedTuple):
    """An accurate solution at given times.

    Attributes:
        code: with `time` and `subject`, how it ended.
        peaks: the largest value of each watched quantity, and `maxima` that of each series, if they were asked for.
        error: the relative error that a mesh leaves in the series, before any extrapolation.
        correction: what the terminal cost of the last values lacks.
        jumped: whether a rate jumped at a threshold on the way.
        log: of the pulses, if there are any.
        remains: about how much of the `error` is left in the values.
    """

    values: Float[Array, "times entries"]
    code: Int[Array, ""]
    time: Scalar
    subject: Int[Array, ""]
    peaks: Float[Array, " watched"]
    maxima: Float[Array, " series"] | None = None
    error: Scalar | float = 0.0
    correction: Scalar | float = 0.0
    jumped: ArrayLike = False
    log: Log | None = None
    remains: float = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractSystem(abc.ABC):
    """A problem's equations on one flat vector `y`, with the events that interrupt them.

    The vector holds the states, the cost so far, each total, any states recorded for final constraints, and last any
    delayed values. Made from a problem alone, a system gives the rates and costs. To run it through time it needs its
    events too, which `of` finds.

    Attributes:
        stiff: whether its steps are implicit.
        controls: those that the user gave, if any. Their jumps are events too.
        numbers: the leaves of the problem and those controls, which `switches` reads.
        reach: how far a step may go, if anything depends smoothly on the time.
        steps_are_free: whether steps may be shortened at will. If not, they are tied to the cells.
    """

    problem: Problem
    stiff: bool = False
    controls: GivenControls | None = None
    switches: Switches | None = None
    numbers: Sequence[Array] = ()
    breakpoints: Breakpoints | None = None
    reach: Reach | None = None
    thresholds: Thresholds | None = None
    pulses: Pulses | None = None
    delays: Delays | None = None
    steps_are_free: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, stiff: bool, controls: GivenControls | None, apart: bool) -> Self:
        """Analyse a problem. `apart` is whether jumps at one time are set apart while they are differentiated."""
        switches, breakpoints = switches_of(problem, controls), None
        numbers, structure = jax.tree.flatten((problem, controls))
        if switches.in_time:
            start, horizon = (jnp.asarray(value, dtype=float) for value in (problem.start, horizon_range(problem)[1]))
            for place in switches.timing if apart else ():
                numbers[place] = set_apart(place, jnp.asarray(numbers[place], dtype=float), horizon)
            breakpoints = Breakpoints(switches, numbers, start, horizon)
        problem, controls = jax.tree.unflatten(structure, numbers)
        return cls(problem, stiff, controls, switches, numbers, breakpoints, switches.reach(numbers))

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of entries of `y` that are states. The named ones come last."""

    @property
    @abc.abstractmethod
    def depth(self) -> int:
        """The most fixed steps that one interval may take."""

    @abc.abstractmethod
    def initial(self) -> Vector:
        """Return the vector at the start."""

    @abc.abstractmethod
    def view(self, t: Scalar, y: Vector) -> Named:
        """Return the `x` that the user's functions are given."""

    @abc.abstractmethod
    def step_count(self, t0: Scalar, t1: Scalar, longest: Scalar | None) -> Int[Array, ""]:
        """Return how many fixed steps cover a piece in which nothing jumps."""

    @abc.abstractmethod
    def step(self, j: Count, count: Count, t0: Scalar, t1: Scalar, y: Vector, control: Control | None) -> Vector:
        """Take fixed step `j` of the `count` that cover such a piece. With no `control`, the given controls act."""

    @abc.abstractmethod
    def follow(self, times: Times, count: Count, control: Plan | None, rtol: ArrayLike, method: Method = USUAL) -> Path:
        """Return the solution over the first `count` intervals between `times`, with its error controlled."""

    def given_controls(self, t: Scalar, y: Vector) -> Float[Array, " controls"]:
        assert self.controls is not None
        return self.controls.vector(self.problem, t, self.view(t, y) if self.controls.is_feedback else None)

    def feedback(self, control: Control | None) -> Feedback:
        """Return a control, or else the given controls, as a function of the time and the vector."""
        return self.given_controls if control is None else lambda t, y: control(t)

    def _steps_in_a_piece(self, longest: Scalar | None) -> Callable[[Scalar, Scalar], Array]:
        return lambda begin, end: self.step_count(begin, end, jax.lax.stop_gradient(longest))

    def count_steps(self, t0: Scalar, t1: Scalar, longest: Scalar | None) -> Int[Array, ""]:
        """Return how many fixed steps cover an interval, with one ending at each breakpoint."""
        if self.breakpoints is None:
            return self.step_count(t0, t1, longest)
        last = self.breakpoints.piece(_ALL_STEPS, t0, t1, self._steps_in_a_piece(longest))
        return last.before + last.steps

    def take_step(
        self, j: Array, count: Array, t0: Scalar, t1: Scalar, longest: Scalar | None, y: Vector, control: Control | None
    ) -> Vector:
        """Take step `j` of those `count`."""
        if self.breakpoints is None:
            return self.step(j, count, t0, t1, y, control)
        piece = self.breakpoints.piece(j, t0, t1, self._steps_in_a_piece(longest))
        return self.step(j - piece.before, piece.steps, piece.begin, piece.end, y, control)

    def drift(self, t: Array, y: Array, u: Array) -> Array:
        """Return the rate of each entry of `y`, or 0 where `rates` gives none."""
        rates = self.rates(t, y, u)
        return jnp.pad(rates, (y.size - rates.size, 0))

    def hamiltonian(self, t: Array, y: Array, u: Array, costates: Array) -> Array:
        return jnp.sum(costates * self.drift(t, y, u))

    @property
    def has_kinks(self) -> bool:
        """Whether `rounded` changes anything."""
        return False

    def rounded(self, rounding: Array) -> Self:
        """Return it with each abs, min and max of a state or control rounded over this share of its size."""
        return self

    def with_rounded_kinks(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """Round the kinks of a function of `(t, y)` or `(t, y, u)` as those of the rates are."""
        return function

    def series(self, t: Scalar, y: Array) -> Array:
        """Return the numbers that results show as curves: any summaries of the cells, then the named states."""
        named = y[self.size - states_of(self.problem).size : self.size]
        return flat([*(self.view(t, y)[name] for name in summaries_of(self.problem)), named])

    @property
    def totals(self) -> list[Constraint]:
        return [c for c in self.problem.constraints if c.kind == "total"]

    def model_rates(self, t: Scalar, x: Named, u: Named) -> list[Array]:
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

    def integrands(self, t: Scalar, x: Named, u: Named) -> list[Array]:
        p = values_at(self.problem, t)
        running = self.problem.running_cost
        totals = [self.rate_of_total(c, t, x, u, p) for c in self.totals]
        records = [jnp.zeros(size)] if (size := records_size(self.problem)) else []
        return [
            jnp.zeros(()) if running is None else shaped("running_cost", running(t, x, u, p), ()),
            *totals,
            *records,
        ]

    def rate_of_total(self, total: Constraint, t: Scalar, x: Named, u: Named, p: Named) -> Array:
        """Return what a total gains per unit of time. What it sums over pulses is not integrated too."""
        roles = roles_of(self.problem)
        if not roles.is_sudden(total.name):
            return self.quantity(total, t, x, u, p)
        if roles.of_constraints[total.name] <= roles.sudden:
            return jnp.zeros(shape_of(indices_of(self.problem, total)))
        others = [jnp.zeros_like(u[name]) if name in roles.sudden else u[name] for name in u]
        return self.quantity(total, t, x, with_values(u, others), p)

    @property
    def tallies(self) -> int:
        """How many entries of `y` follow the states, before any delayed values."""
        return 1 + len(constraint_names(self.problem, "total")) + records_size(self.problem)

    def final_view(self, constraint: Constraint, t: Array, y: Array) -> Named:
        """Return the `x` of a final constraint, which may also read earlier times."""
        return self.view(t, y) if self.pulses is None else self.pulses.final_view(constraint, t, y)

    def named_controls(self, u: Array | Sequence[Array]) -> Named:
        return controls_of(self.problem).named(u)

    def point(self, t: Scalar, y: Array, u: Array) -> tuple[Named, Named]:
        """Return the `x` and `u` that the user's functions are given."""
        return self.view(t, y), self.named_controls(u)

    def at_rest(self, y: Array, u: Array) -> Array:
        """Return the vector with any delayed values set to the present ones."""
        return y if self.delays is None else self.delays.at_rest(y, u)

    def terminal_cost(self, t: Scalar, y: Array) -> Array:
        terminal = self.problem.terminal_cost
        if terminal is None:
            return jnp.zeros(())

        def cost(t: Array, y: Array) -> Array:
            return shaped("terminal_cost", terminal(t, self.view(t, y), values_at(self.problem, t)), ())

        return self.with_rounded_kinks(cost)(t, y)

    def cost(self, t: Scalar, y: Array) -> Array:
        """Return the whole cost, in the user's sense, of a path that ends at `(t, y)`."""
        return y[self.size] + self.terminal_cost(t, y)

    def rates(self, t: Scalar, y: Array, u: Array) -> Array:
        """Return the rates of the named states, of the cost and of the totals."""
        x, named = self.point(t, y, u)
        return flat([*self.model_rates(t, x, named), *self.integrands(t, x, named)])

    def subjects(self) -> tuple[str, ...]:
        """Return what a status can point at: the entries of `rates`, the terminal cost, the pulses, the constraints."""
        states, totals = states_of(self.problem).entries, constraint_names(self.problem, "total")
        pulses = (pulse.name for pulse in self.problem.pulses)
        return (*states, "the running cost", *totals, "the terminal cost", *pulses, *constraint_names(self.problem))

    def status(self, code: ArrayLike, time: ArrayLike, subject: ArrayLike) -> Status:
        return Status(code, time, subject, self.subjects())
