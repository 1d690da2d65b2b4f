"""What the adaptive loop and its events share: the flow, the state of a run, and the interface of an event."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ecojax.core.status import RUNNING, Code, first_of
from ecojax.runtime.loops import Entry, Tables
from ecojax.runtime.precision import epsilon
from ecojax.structure.controls import Feedback, Watch
from ecojax.structure.forcing import Reach

Scalar = Float[Array, ""]
Vector = Float[Array, " entries"]
Count = Int[Array, ""] | int
STEP_BUDGET = 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """A differential equation over the first `count` intervals between some `times`, and how to step it.

    Attributes:
        rates: a function `(t, y, u)`.
        control: `control(k)` serves interval `k`.
        floor: for each entry of `y`, the size below which only its absolute error is controlled.
        watch: quantities whose largest values are wanted. They go unwatched for a `blind` time after each node.
        wants_maxima: whether the largest value of each entry of `y` is wanted, between the steps too.
        reach: how long a step from a time may be.
        clip: keeps a time clear of any jump at the very beginning or end.
        nears_maxima: whether steps shorten about each maximum, as its derivatives need.
    """

    solver: diffrax.AbstractSolver
    rates: Callable[[Scalar, Vector, Float[Array, " controls"]], Vector]
    times: Float[Array, " nodes"]
    count: Count
    control: Callable[[Int[Array, ""]], Feedback]
    rtol: ArrayLike
    floor: Vector
    stiff: bool = False
    step_budget: ArrayLike = STEP_BUDGET
    watch: Watch | None = None
    blind: Scalar | None = None
    wants_maxima: bool = False
    reach: Reach | None = None
    clip: Callable[[Scalar, Scalar, Scalar], Scalar] | None = None
    nears_maxima: bool = False
    begin: Scalar = dataclasses.field(init=False)
    end: Scalar = dataclasses.field(init=False)
    span: Scalar = dataclasses.field(init=False)
    shortest: Scalar = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        begin, end = self.times[0], self.times[self.count]
        span = jax.lax.stop_gradient(end - begin)
        shortest = 8 * epsilon() * jax.lax.stop_gradient(jnp.abs(begin) + span)
        vars(self).update(begin=begin, end=end, span=span, shortest=shortest)

    @property
    def instant(self) -> Scalar:
        """How closely the time of a crossing is located."""
        return jnp.maximum(1e-11 * self.span, 4 * self.shortest)

    def inside(self, t: Scalar) -> Scalar:
        return t if self.clip is None else self.clip(t, self.begin, self.end)

    def controls(self, t: Scalar, y: Vector, k: Array) -> Float[Array, " controls"]:
        return self.control(k)(self.inside(t), y)

    def slope(self, t: Scalar, y: Vector, k: Array) -> Vector:
        return self.rates(self.inside(t), y, self.controls(t, y, k))

    def peaks(self, run: "Run", t: Scalar, y: Vector, counts: ArrayLike) -> Array:
        """Return the run's peaks, raised to what is watched at this point if that `counts`."""
        if self.watch is None:
            return run.peaks
        values = self.watch(self.inside(t), y, self.controls(t, y, run.interval))
        return jnp.where(counts, jnp.maximum(run.peaks, values), run.peaks)


class Run(NamedTuple):
    """Where an integration stands.

    Attributes:
        h: the length of the next step to try.
        interval: the one that it is in, and `node` the vector at the start of that. Before the first it is -1.
        budget: how many more steps it may try.
        failure: RUNNING, or why it cannot go on. For TOO_MANY_STEPS the caller looks for the cause.
        peaks: the largest value so far of each watched quantity, and `maxima` that of each entry of `y`.
        shift: 0, with the derivatives of the time of the event that has just happened, which `t` need not have.
        events: the state of each event, by its name.
    """

    t: Scalar
    y: Vector
    h: Scalar
    interval: Int[Array, ""]
    node: Vector
    budget: Int[Array, ""]
    failure: Int[Array, ""]
    peaks: Float[Array, " watched"]
    maxima: Vector
    shift: Scalar
    events: dict[str, Any]

    @property
    def is_sound(self) -> Bool[Array, ""]:
        return self.failure == RUNNING

    def failing(self, *cases: tuple[ArrayLike, Code]) -> "Run":
        """Return it with the code of the first `(condition, code)` whose condition holds, if any does."""
        return self._replace(failure=first_of(*cases, otherwise=self.failure))

    def topped(self, y: Vector) -> "Run":
        """Return it with any maxima raised to the vector at an event, whose derivatives follow its time."""
        return self._replace(maxima=jnp.where(y >= self.maxima, y, self.maxima)) if self.maxima.size else self

    def with_state(self, event: "AbstractEvent", state: object) -> "Run":
        return self._replace(events=self.events | {event.name: state})


class Trial(NamedTuple):
    """A step from `run` to `(t, y)` that has been computed, and is yet to be judged.

    Attributes:
        is_accurate: whether its error is within the tolerance.
        is_too_long: whether it must be halved all the same, as when it passes over a threshold.
        is_final: False if it must be computed again before it can be judged.
        h: the length that its error suggests for the next step, and `longest` the most that any event allows.
    """

    run: Run
    t: Scalar
    y: Vector
    is_accurate: Bool[Array, ""]
    is_too_long: Bool[Array, ""]
    is_final: Bool[Array, ""] | bool
    h: Scalar
    longest: ArrayLike = jnp.inf

    @property
    def is_accepted(self) -> Bool[Array, ""]:
        return self.is_accurate & ~self.is_too_long & self.is_final

    @property
    def length(self) -> Scalar:
        return jax.lax.stop_gradient(self.t - self.run.t)

    def slopes(self, flow: Flow) -> Float[Array, "2 entries"]:
        return jnp.stack([flow.slope(t, y, self.run.interval) for t, y in (self.run[:2], (self.t, self.y))])


class Jump(NamedTuple):
    """What an event has made discontinuous at `time`: the states (order 0), their rates (1) or a higher derivative."""

    time: Scalar
    order: ArrayLike

    @property
    def is_of_states(self) -> bool:
        return isinstance(self.order, int) and self.order == 0


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractEvent(abc.ABC):
    """Something that interrupts a flow. It keeps a state of its own in the run, under its `name`.

    A step ends at the earliest `next_time` of all events, and each may `inspect` it. The first event that `is_due` is
    then applied, and all hear of that through `after_jump`. The other methods are for those that need them.
    """

    flow: Flow
    name: ClassVar[str]

    @abc.abstractmethod
    def init(self, run: Run) -> Run:
        """Add its first state to a run that is about to begin."""

    def next_time(self, run: Run, rows: Array | None) -> ArrayLike:
        """Return the time at which the next step must end at the latest. `rows` are those read from the memory."""
        return jnp.inf

    @abc.abstractmethod
    def inspect(self, trial: Trial, rows: Array | None) -> Trial:
        """Bring its state up to date with a step. An event that may reject steps must stand before the others."""

    @abc.abstractmethod
    def is_due(self, run: Run) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def apply(self, run: Run, rows: Array | None, just_before: Callable[[Run], Run]) -> tuple[Run, Jump]:
        """Take the run past the event. `just_before` gives a run as it stands before anything else of its time."""

    def after_jump(self, run: Run, rows: Array | None, jump: Jump) -> Run:
        return run

    def just_before(self, run: Run, rows: Array | None) -> Run:
        return run

    def enter_interval(self, run: Run) -> Run:
        return run

    @property
    def slack(self) -> Scalar | float:
        """A run that is this near the end of its interval has reached it."""
        return 0.0

    def tables(self, run: Run) -> Tables:
        """Return any empty tables that it fills, and from `entries` the latest row of each."""
        return {}

    def entries(self, run: Run) -> dict[str, Entry]:
        return {}
