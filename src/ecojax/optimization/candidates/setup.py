"""What stays the same throughout one search."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core.problem import Problem
from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.flow import namespace
from ecojax.optimization.solvers.first_order import FirstOrder
from ecojax.optimization.solvers.riccati import RiccatiNewton
from ecojax.optimization.solvers.sparse_newton import SparseNewton
from ecojax.optimization.transcription.decisions import DecisionSpace
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.layout import Dimensions
from ecojax.optimization.transcription.nlp import Iterate, NlpSolver
from ecojax.optimization.transcription.timeline import StepCapacity
from ecojax.runtime.packing import Packed

Optimizer: TypeAlias = Literal["spg", "lbfgs", "newton"] | optax.GradientTransformation | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that shape a search.

    Attributes:
        optimizer: None for SPG, and then Newton if SPG is slow.
        bounded: whether every control is known to have both its bounds.
        starts: how many are tried at least. While they find new optima more follow, up to `most_starts`.
        history: how many iterations are recorded.
        breakpoints: how many the grid can hold.
        switches: how many each control that is switched on and off may have.
        most_intervals: how far a grid may outgrow its arrays, which a traced one cannot.
        newton_takes_over: if not, a search in which SPG is slow only says that it `used_newton`.
        step_capacity: for the fixed steps, if there are delays.
        newton_may_retry: whether to search again with Newton if the optimiser, which ecojax chose, fails.
        curable: the failures of a start at which the search stops at once, to begin again with their remedy.
        stays_coarse: whether to stop on the first grid, in arrays and code that are those of a search that refines.
    """

    optimizer: Optimizer
    bounded: bool
    has_cells: bool
    stiff: bool
    refine: bool
    starts: int
    most_starts: int
    history: int
    breakpoints: int
    most_intervals: int
    switches: int = 0
    newton_takes_over: bool = True
    newton_may_retry: bool = False
    step_capacity: StepCapacity | None = None
    curable: tuple[Code, ...] = ()
    stays_coarse: bool = False

    @property
    def seeks_finer_grids(self) -> bool:
        return self.refine and not self.stays_coarse

    @property
    def has_delays(self) -> bool:
        return self.step_capacity is not None


class Request(NamedTuple):
    """What a search is asked for.

    Attributes:
        grid: the first one, not yet on the problem's breakpoints.
        exact_controls: whether to refine for the sake of the controls too, or for the cost alone.
    """

    packed: Packed
    options: Options
    grid: Grid
    tolerance: Scalar
    max_iterations: Int[Array, ""]
    exact_controls: Bool[Array, ""]

    @property
    def problem(self) -> Problem:
        return self.packed.unpack()

    def with_options(self, **changes: object) -> "Request":
        return self._replace(options=dataclasses.replace(self.options, **changes))  # type: ignore[arg-type]


class Strategy(NamedTuple):
    """Which optimisers a search uses. Where it has both, Newton's method takes over if the first is slow.

    Attributes:
        most_gradients: what the first may spend on one grid before that.
        most_exact_intervals: how many intervals they can afford for the sake of the controls alone.
    """

    first_order: NlpSolver | None
    newton: NlpSolver | None
    most_gradients: int = settings.GRADIENTS_ONCE_PROVEN
    most_exact_intervals: float = np.inf

    @property
    def first(self) -> NlpSolver:
        return cast(NlpSolver, self.first_order or self.newton)


def choose_strategy(options: Options, has_rows: bool) -> Strategy:
    """Return the optimiser that was asked for, or else both that suit the kind of model."""
    chosen, delayed = options.optimizer, options.has_delays
    first_order = FirstOrder(chosen or ("lbfgs" if delayed else "spg"), not options.bounded)
    gradients = settings.GRADIENTS_WITH_DELAYS if delayed else settings.GRADIENTS_ONCE_PROVEN
    return Strategy(
        first_order=None if chosen == "newton" else first_order,
        newton=(SparseNewton() if delayed else RiccatiNewton()) if chosen in (None, "newton") else None,
        most_gradients=settings.GRADIENTS_WITH_ROWS if has_rows else gradients,
        most_exact_intervals=settings.INTERVALS_WITH_DELAYS if delayed else np.inf,
    )


class Setup(NamedTuple):
    """A request, with what the policy must know of its problem.

    Attributes:
        longest_step: as a fraction of the horizon, the longest that resolves all that depends smoothly on the time.
        sizes: the natural size of each column of the decisions.
        is_rounded: whether the controls that are to be on or off have been made so.
        keep: is shown each candidate that could stand as the answer if the search were interrupted.
    """

    request: Request
    dims: Dimensions
    space: DecisionSpace
    longest_step: Scalar
    sizes: Float[Array, " columns"]
    strategy: Strategy
    is_rounded: bool = False
    keep: Callable[[Any], None] = lambda candidate: None

    def relaxed(self) -> "Setup":
        """Return the setup for on-off controls that may be partly on. That optimum is only a bound and a start."""
        request = self.request._replace(exact_controls=self.request.exact_controls & False)
        return self._replace(request=request, keep=lambda candidate: None)

    @property
    def xp(self) -> ModuleType:
        return namespace(self.sizes)

    @property
    def stepwise(self) -> np.ndarray:
        """For each control, whether it changes only at anchors, so that no finer grid can improve it."""
        kinds = self.space.kinds
        return kinds.amounts | (kinds.on_off & self.is_rounded)

    def may_iterate(self, iterate: Iterate) -> Array:
        return iterate.iterations < self.request.max_iterations

    @property
    def has_periods(self) -> bool:
        return self.space.kinds.has_periods

    @property
    def has_flat_controls(self) -> bool:
        """Whether the controls get no slopes, with which they would break a limit that they share between the nodes."""
        return self.dims.limits_controls and self.space.controls > 1 and not self.space.ramps

    @property
    def has_arcs(self) -> bool:
        """Whether any control runs its own course between the anchors."""
        return not (self.has_periods or self.stepwise.all())

    @property
    def options(self) -> Options:
        return self.request.options
