"""The coordinates in which estimates are sought: a logarithm for what is positive, and else its like for either sign.

They do not depend on the bounds, which are only a box in them. So wide bounds change nothing.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import by_array
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import initial_vector, states_of
from ecojax.core.roster import named_arrays
from ecojax.core.values import as_number
from ecojax.steady.dependence import what_changes_read
from ecojax.systems.choose import is_age_structured

# Where there is no bound, the search goes this many powers of e from the first guess.
_FURTHEST = 35.0


class Coordinates(NamedTuple):
    """A value is `unit * exp(z)` where it `is_log`, and else `origin + unit * sinh(z)`.

    Attributes:
        bounds: the lower and the upper, of the values.
    """

    is_log: Any
    origin: Any
    unit: Any
    bounds: Any

    def values(self, z: Any, xp: ModuleType = np) -> Any:
        return self.origin + self.unit * xp.where(self.is_log, xp.exp(z), xp.sinh(z))

    def slopes(self, z: Any, xp: ModuleType = np) -> Any:
        return self.unit * xp.where(self.is_log, xp.exp(z), xp.cosh(z))

    def of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.log(values / self.unit), np.arcsinh((values - self.origin) / self.unit))

    @property
    def box(self) -> np.ndarray:
        """The least and the greatest coordinates."""
        ends = self.of(self.bounds)
        return np.where(np.isfinite(ends), ends, [[-_FURTHEST], [_FURTHEST]])


def present_values(problem: Problem) -> Named:
    """Return the parameters and the initial values, as numbers."""
    initial = vars(states_of(problem).named(np.asarray(initial_vector(problem))))
    return named_arrays(vars(problem.values) | initial, problem._groups)


def known_values(problem: Problem, only_of_the_states: bool = False) -> dict[str, float]:
    """Return the start, and each entry that is a number; if so asked, without those that only a cost reads."""
    values, leaves = present_values(problem), jax.tree.leaves(problem)
    names = [name for name in problem.values if getattr(values[name], "shape", None) == problem._groups.shape(name)]
    if only_of_the_states and not is_age_structured(problem):
        first = len(problem.initial)
        read = {id(leaves[k - first]) for reads in what_changes_read(problem).values() for k in reads.numbers}
        names = [name for name in names if name in problem.initial or id(problem.values[name]) in read]
    entries = (
        pair for k in names for pair in zip(problem._groups.entries(k), np.ravel(values[k]).tolist(), strict=True)
    )
    return dict(start=float(problem.start)) | dict(entries)


def coordinates_of(
    problem: Problem, names: Sequence[str], bounds: Mapping[str, Any], span: float
) -> tuple[Coordinates, np.ndarray]:
    """Return them, and the first guess in them. `span` is the length of time that the data cover."""
    groups, known, start = problem._groups, present_values(problem), float(problem.start)
    spelt = groups.known("estimated name in bounds:", bounds, by_array(names))
    require_known("estimated name in bounds:", spelt, [*names, *by_array(names)])
    bounds, rows = dict(zip(spelt, bounds.values(), strict=True)), []
    for name in names:
        if getattr(guess := known[name], "ndim", None) != 0 or names.count(name) > 1:
            raise InputError(f"'{name}' must be one number, named once, to be estimated.")
        ends = bounds.get(name, bounds.get(groups.locate(name)[0], (0 if guess > 0 else -np.inf, np.inf)))
        if (ends := as_number(f"The bounds of '{name}'", ends, scalar=False, infinite=True)).shape != (2,):
            raise InputError(f"The bounds of '{name}' must be (lower, upper).")
        if not (ends[0] <= guess <= ends[1] and ends[0] < ends[1]):
            raise InputError(
                f"The first guess of '{name}', {guess:g}, must lie between its bounds {ends[0]:g} and {ends[1]:g}. "
                f"Give another, as in --set {name}=VALUE."
            )
        # The size of a calendar day or year says nothing of how far it may be out.
        is_a_date = abs(start) > span and -span <= guess - start <= 2 * span
        is_log = guess > 0 and ends[0] >= 0 and not is_a_date
        rows.append((is_log, guess * is_a_date, span / 10 if is_a_date else abs(guess) or 1.0, ends, guess))
    is_log, origin, unit, ends, guesses = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
    coordinates = Coordinates(is_log > 0, origin, unit, ends.T)
    return coordinates, coordinates.of(guesses)
