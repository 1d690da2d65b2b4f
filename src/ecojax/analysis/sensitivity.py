"""The verb `sensitivity`: local derivatives in every named number."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import by_array
from ecojax.core.named import Named, places_of
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem, require_problem
from ecojax.core.roster import Roster
from ecojax.core.shifts import numbers_of, shifted
from ecojax.core.stamping import untitled
from ecojax.core.status import Code, Status
from ecojax.core.tabular import Tabular, labelled_dataset
from ecojax.optimization.derivative import lagrangian
from ecojax.optimization.solution import Solution
from ecojax.optimization.solve import solve_to_the_end
from ecojax.plots.look import Look
from ecojax.runtime import devices
from ecojax.runtime.xla import compiler_options, drafts, is_drafting
from ecojax.simulation.figures import Size, look_of, with_choices
from ecojax.simulation.simulate import simulate
from ecojax.steady.examination import field_of
from ecojax.steady.periodic_threshold import is_slipping, synchrony
from ecojax.steady.reproduction import reproduction_number
from ecojax.structure.roles import roles_of
from ecojax.structure.switches import switches_of
from ecojax.systems.choose import is_age_structured, series_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JUST_BESIDE, _NOTHING = 1e-24, 1e-40
_ROWS_SHOWN = 30
# Beyond so many numbers, one pass in reverse is quicker than one forwards for each.
_MOST_FORWARDS = 200
_MOST_DERIVATIVES_OF_STATES = 50_000_000
Numbers = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """What `sensitivity` returns.

    Attributes:
        value: the quantity itself.
        derivatives: its derivative in each parameter, weight and initial value; NaN unless `status.ok`, and
            for a name in which there is none.
        elasticities: the percentage by which it changes for one percent in each.
        status: how the solve behind it ended.
    """

    value: float
    derivatives: Named
    elasticities: Named
    status: Status
    _quantity: str
    _look: Look

    def to_pandas(self) -> Any:
        """One row for each name, the most influential first."""
        import pandas as pd

        table = pd.DataFrame(dict(derivative=vars(self.derivatives), elasticity=vars(self.elasticities)))
        return table.rename_axis("name").sort_values("elasticity", key=abs, ascending=False)

    def plot(self, *names: str, size: Size = None) -> "Figure":
        """A tornado chart of the elasticities in these names, or in the 25 most influential. `size` is in inches."""
        from ecojax.plots.ensembles import draw_tornado

        entries, effects = tuple(self.elasticities), list(vars(self.elasticities).values())
        places = [k for name in names for k in places_of(name, entries).flat] or range(len(entries))
        look = with_choices(self._look, size)
        return draw_tornado(
            {entries[k]: effects[k] for k in places}, f"elasticity of {look.words(self._quantity)}", look
        )

    def _parts(self) -> list[Any]:
        if not self.status.ok:
            return [f"No sensitivities: {self.status}. {self.status.message}"]
        table = self.to_pandas()
        shown = table.head(_ROWS_SHOWN) if len(by_array(table.index)) < len(table) else table
        rest = [f"and {len(table) - len(shown)} of less influence"] * (len(shown) < len(table))
        return [f"Sensitivity of {self._quantity}, {self.value:.8g}", shown, *rest]


def sensitivity(problem: Problem | Solution, *, of: Literal["cost", "R0", "states"] = "cost", **options: Any) -> Any:
    """Derivatives in every parameter, weight and initial value that is one number, or an array over groups.

    Args:
        problem: a problem, or for the cost a `Solution` already found.
        of: `"cost"` for the optimal cost, by the envelope theorem; `"R0"`; or `"states"`, which
            returns an xarray dataset of each state's derivatives over `time` and `name`.
        options: passed to `solve`, `reproduction_number` or `simulate`.
    """
    require_known("quantity", [of], ("cost", "R0", "states"))
    best = problem if isinstance(problem, Solution) else None
    problem = problem.problem if isinstance(problem, Solution) else problem
    require_problem(problem, "sensitivity", horizon=of != "R0")
    numbers = _numbers_of(problem)
    if of == "cost":
        # The optimum does not depend on where the search for a constant starts.
        numbers = {name: value for name, value in numbers.items() if name not in problem.choose}
    if of == "states":
        return _of_states(problem, numbers, options)
    in_reverse = sum(map(np.size, numbers.values())) > _MOST_FORWARDS and not is_age_structured(problem)
    in_reverse &= of == "R0" or not has_delays(problem)
    entries, values = _entries_of(problem, numbers), np.concatenate([(), *numbers.values()], axis=None)
    if of == "R0":
        with drafts():
            value, status = reproduction_number(problem, **options), Status(int(Code.COMPLETED))
            derivatives = _slopes_of_R0(problem, numbers, options, in_reverse)
    else:
        solution = solve_to_the_end(problem, **options) if best is None else best
        value, status, derivatives = solution.cost, solution.status, np.full(values.size, np.nan)
        if status.ok:
            given = solution._found, solution._stiff, in_reverse
            derivatives = _slopes(lambda varied: lagrangian(varied, *given), problem, numbers, in_reverse)
    if status.ok and numbers and np.isnan(derivatives).all():
        status = Status(int(Code.NO_DERIVATIVE))
    derivatives = np.where(np.abs(derivatives) * np.maximum(np.abs(values), 1) < _NOTHING * abs(value), 0, derivatives)
    elasticities = derivatives * values / (value or np.nan)
    named = (Named(zip(entries, column.tolist(), strict=True)) for column in (derivatives, elasticities))
    quantity = "R0" + " of the averaged model" * bool(options.get("average")) if of == "R0" else "the optimal cost"
    return Sensitivity(value, next(named), next(named), status, quantity, look_of(problem))


def _numbers_of(problem: Problem) -> Numbers:
    numbers, shape = numbers_of(problem), problem._groups.shape
    return {name: np.broadcast_to(np.asarray(value, dtype=float), shape(name)) for name, value in numbers.items()}


def _entries_of(problem: Problem, numbers: Numbers) -> tuple[str, ...]:
    return Roster(problem._groups, tuple(numbers)).entries


def _in_turn(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`jax.jacfwd`, one direction at a time. Each has a copy of the whole past of a run with delays."""

    def jacobian(point: Array) -> Array:
        def column(k: Array) -> Array:
            return jax.jvp(function, (point,), (1.0 * (jnp.arange(point.size) == k),))[1]

        return jnp.moveaxis(jax.lax.map(column, jnp.arange(point.size)), 0, -1)

    return jacobian


@devices.on_cpu()
def _slopes(
    function: Callable[[Problem], Array], problem: Problem, numbers: Numbers, in_reverse: bool = False
) -> np.ndarray:
    """Along a last axis, the derivative in each entry; NaN where there is none.

    Forward mode multiplies every name's partial derivative by 0 or 1, so one that is undefined spoils them all.
    Such names are found and set aside.
    """
    has_roots, unbounded = bool(switches_of(untitled(problem)).roots), {}

    def in_names(names: list[str]) -> dict[str, np.ndarray]:
        layout = Roster(problem._groups, tuple(names))

        def of_shifts(shifts: Array) -> Array:
            return function(shifted(untitled(problem), vars(layout.named(shifts))))

        differentiate = jax.jacrev if in_reverse else _in_turn if has_delays(problem) else jax.jacfwd
        jacobian = jax.jit(differentiate(of_shifts), compiler_options=compiler_options(False, is_drafting()))
        found = np.asarray(jacobian(np.zeros(layout.size)))
        places = {name: layout.places(name).ravel() for name in names}
        for name, own in places.items():
            # The slope of a root is taken as 0 at 0, however steep it is just beside.
            if has_roots and (at_zero := own[numbers[name].ravel() == 0]).size:
                beside = np.asarray(jacobian(_JUST_BESIDE * np.isin(np.arange(layout.size), at_zero)))[..., own]
                gap, size = (np.abs(a).reshape(-1, own.size).max(axis=0) for a in (beside - found[..., own], beside))
                unbounded[name] = (gap > size / 2) & (size / 2 > _JUST_BESIDE**0.25)
        return {name: np.where(np.isfinite(found[..., own]), found[..., own], np.nan) for name, own in places.items()}

    def is_spoilt(found: dict[str, np.ndarray]) -> bool:
        return any(np.isnan(slope).any() for slope in found.values())

    def by_halves(names: list[str]) -> dict[str, np.ndarray]:
        found = in_names(names) if names else {}
        half = len(names) // 2
        return by_halves(names[:half]) | by_halves(names[half:]) if half and is_spoilt(found) else found

    if is_spoilt(found := in_names(list(numbers))):
        # The exponent of a negative base is a whole number, and so is the 0 under a root.
        whole = [name for name, value in numbers.items() if (value == np.round(value)).any()]
        found |= (in_names(rest) if (rest := [name for name in numbers if name not in whole]) else {}) | by_halves(
            whole
        )
    found |= {name: np.where(steep, np.nan, found[name]) for name, steep in unbounded.items()}
    if undefined := ", ".join(f"'{name}'" for name in numbers if np.isnan(found[name]).any()):
        warnings.warn(
            f"There is no derivative in {undefined}, as for the exponent of a negative base, under a root at 0, "
            "or for an optimum whose control has a lag of 0.",
            stacklevel=3,
        )
    return np.concatenate([found[name] for name in numbers], axis=-1) if numbers else np.zeros(0)


def _slopes_of_R0(problem: Problem, numbers: Numbers, options: dict[str, Any], in_reverse: bool) -> np.ndarray:
    """Names that would put pulses out of step have none. `_slopes` would compile many times to find them."""
    owners = np.repeat(list(numbers), [value.size for value in numbers.values()])
    repeats = not is_age_structured(problem) and field_of(problem, options.get("average", False), "R0").is_map
    slipping = owners[np.asarray(is_slipping(_slopes(synchrony, problem, numbers)))] if repeats else owners[:0]
    if names := ", ".join(f"'{name}'" for name in dict.fromkeys(slipping)):
        warnings.warn(
            f"R0 has no derivative in {names}: a change would put the pulses or seasons out of step.", stacklevel=3
        )
    rest = {name: value for name, value in numbers.items() if name not in slipping}
    found = np.full(owners.size, np.nan)
    found[~np.isin(owners, slipping)] = _slopes(
        lambda varied: reproduction_number(varied, **options), problem, rest, in_reverse
    )
    return found


def _of_states(problem: Problem, numbers: Numbers, options: dict[str, Any]) -> Any:
    run = simulate(problem, **options)
    entries = _entries_of(problem, numbers)
    if (count := run.states._values.size * len(entries)) > _MOST_DERIVATIVES_OF_STATES:
        raise InputError(
            f"That would be {count} derivatives, and the limit is {_MOST_DERIVATIVES_OF_STATES}. Give fewer times, or "
            "apply jax.grad to simulate for the quantity that you need."
        )
    if not is_age_structured(problem):
        options = dict(adjoint=diffrax.ForwardMode(), solver=run.states._resume.solver) | options
    if problem.pulses and options.get("times") is None:
        # The two sides of a pulse that moves have no derivative at a fixed time.
        is_timed = roles_of(untitled(problem)).is_discrete
        options["times"] = run.time if is_timed else np.linspace(run.time[0], run.time[-1], 201)
        run = simulate(problem, **options)
    reached = np.isfinite(run.states._values)
    found = _slopes(lambda varied: jnp.where(reached, simulate(varied, **options).states._values, 0), problem, numbers)
    found = np.where(reached[..., None], found, np.nan)
    curves = vars(series_of(problem).named(np.moveaxis(found, 1, -1)))
    dataset = labelled_dataset(problem._groups, curves, dict(time=run.time, name=list(entries)))
    return dataset.assign_attrs(status=str(run.status))
