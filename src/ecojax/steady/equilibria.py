"""The verb `equilibria`."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem
from ecojax.core.tabular import Tabular, condensed
from ecojax.plots.look import Look
from ecojax.runtime.kernels import kernel
from ecojax.simulation.figures import Log, Size, chosen_names, look_of, with_choices
from ecojax.steady.attractors import Cycles, Found
from ecojax.steady.characteristic import Linearised, Spectrum, rightmost_roots
from ecojax.steady.equilibrium_curve import Family
from ecojax.steady.examination import field_of, length_of_period
from ecojax.steady.field import Field, all_states, counters_of
from ecojax.steady.next_generation import NO_HOSTS, reproduction, why_refused, why_undefined
from ecojax.steady.period import changing_pulses
from ecojax.steady.portraits import cobweb, phase_line, portrait
from ecojax.steady.roots import SAME
from ecojax.steady.search import Root, Search, survey
from ecojax.steady.shooting import MOST_STATES, Cycle
from ecojax.steady.stability import Equilibrium, classify, count_of, free_eigenvalues
from ecojax.structure.noise import ignoring_noise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_after_first_pulses = kernel(Field.after_first_pulses)
_reproduction = kernel(reproduction)
_DECAYING_ROOTS_SHOWN = 6
# The growth in a period that a run of some thousands can tell from none.
_LEAST_CHAOS = 0.005
_UNDECIDED = (
    "The stability of an equilibrium is undecided: a lag is so long beside the fastest rates, or so many states are "
    "delayed, that a characteristic root could be missed. simulate shows what happens near it."
)


@kernel
def _delayed_part(field: Field, x: Array) -> tuple[Array, Array]:
    return field.delayed_slopes(field.rates_after, x), field.lags()


def _spectrum(field: Field, root: Root) -> Spectrum:
    system = Linearised(root.jacobian, *map(np.asarray, _delayed_part(field, root.x)))
    return rightmost_roots(system, _DECAYING_ROOTS_SHOWN)


def _disease_free_states(field: Field) -> tuple[list[tuple[np.ndarray, float]], str]:
    """Each with its R0, and what the user should know of them."""
    if not field.is_infected.any():
        return [], ""
    if reason := why_refused(field):
        return [], reason
    found = _reproduction(field)
    usable = np.isfinite(found.numbers)
    note = why_undefined(field, found) or NO_HOSTS * bool(found.R0 == 0 and not found.state.any())
    return list(zip(found.states[usable], found.numbers[usable].tolist(), strict=True)), note


def _described(search: Search, disease_free: list[tuple[np.ndarray, float]]) -> list[Equilibrium]:
    field, roots = search.field, list(search.roots)
    has_pulses = bool(changing_pulses(field.problem))
    numbers: dict[int, float] = {}
    for x, number in disease_free:
        same = [i for i, root in enumerate(roots) if (np.abs(root.x - x) <= SAME * x).all()]
        free = [i for i, root in enumerate(roots) if root.continuum and not root.x[field.is_infected].any()]
        holding = [i for i in free if i not in numbers and not x[roots[i].x == 0].any()]
        i = next(iter(same + holding), len(roots))
        # A continuum is shown by the point of it that R0 belongs to.
        roots[i : i + 1] = [dataclasses.replace(search.root_at(x)[0], continuum=i in free)]
        numbers[i] = number

    def describe(i: int, root: Root) -> Equilibrium:
        conserved, pace = search.survey.conserved, search.survey.pace
        state = all_states(field, root.x)
        spectrum = _spectrum(field, root) if field.has_delays else None
        found = classify(state, root.jacobian, conserved, pace, root.blur, root.continuum, field.is_map, spectrum)
        after = all_states(field, np.asarray(_after_first_pulses(field, root.x))) if has_pulses else None
        return dataclasses.replace(found, R0=numbers.get(i), after=after)

    ordered = sorted(enumerate(roots), key=lambda item: (np.count_nonzero(item[1].x), (-item[1].x).tolist()))
    return [describe(*item) for item in ordered]


def why_no_cycles(field: Field, is_partial: bool) -> str:
    if field.has_delays:
        return "Cycles are not computed for a model with delays."
    return "Cycles are not computed for a model with so many states." * (is_partial or field.size > MOST_STATES)


def look_for(problem: Problem, field: Field) -> Look:
    look = look_of(problem)
    title = f"{look.title} (averaged model)" if look.title else "Averaged model"
    return dataclasses.replace(look, title=title) if field.mean.is_average else look


def notes_on(field: Field, caveat: str) -> list[str]:
    """What a summary says below its table."""
    counters = ", ".join(counters_of(field))
    readers = "rate or pulse" if field.is_map else "rate"
    left_out = counters and f"Counters, which no {readers} reads, are left out: {counters}."
    pulses = len(changing_pulses(field.problem))
    when = "just before the first pulse" if pulses else "at the start"
    phase = f"The states are those {when} of each period." * (field.kind == "periodic" or pulses > 1)
    averaged = f"All of this is of the model averaged over a time of {field.mean.span:g}." * field.mean.is_average
    return [note for note in (averaged, phase, left_out, caveat) if note]


def states_to_draw(field: Field, names: Sequence[str]) -> list[str]:
    groups = field.problem._groups
    states = chosen_names(groups, names, tuple(field.problem.initial) if names else field.names)
    if counters := [name for name in states if groups.locate(name)[0] not in field.names]:
        raise InputError(f"'{counters[0]}' is a counter, which no rate reads, so it has no equilibrium to draw.")
    return states


@dataclasses.dataclass(frozen=True, repr=False)
class Equilibria(Tabular, Sequence[Equilibrium]):
    """What `equilibria` returns: a sequence of `Equilibrium`, with those of fewest states first.

    Loop over it, or take one by its place, as in `found[0].state`. A continuum is given by one of its points.
    With seasons or pulses each is a fixed point over their period, and is stable if its `multipliers` are less than 1
    in size.

    Attributes:
        counters: the states that no rate reads. They are NaN in `state`, and no part of the Jacobian.
        caveat: why the list may be incomplete, if the search saw a sign of that; or why R0 is missing.
        period: the common period of the seasons and the pulses; or None.
        cycles: each `Cycle` that was found. With a period, they are sought only if no fixed point is stable.
        lyapunov_exponent: in that case, if the run from the initial values settles on no cycle, the largest rate at
            which disturbances grow along it. Chaos has over 0.005 a period; less cannot be told from 0. Else None.
    """

    counters: tuple[str, ...]
    caveat: str
    period: float | None
    _found: tuple[Equilibrium, ...]
    _search: Search
    _look: Look

    @property
    def _field(self) -> Field:
        return self._search.field

    @functools.cached_property
    def _cycles(self) -> tuple[list[Found], float | None]:
        if why_no_cycles(self._field, self._search.is_partial):
            return [], None
        conserved, scales, _, pace = self._search.survey
        found = Cycles(self._search, Family(self._field, (), np.zeros((0, 2)), conserved, scales, pace))
        return sorted(found.found, key=lambda one: one.point.path.max(axis=0).tolist()), found.lyapunov_exponent

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        return tuple(curve.cycle(point) for curve, point in self._cycles[0])

    @property
    def lyapunov_exponent(self) -> float | None:
        return self._cycles[1]

    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self._found)

    def to_pandas(self) -> Any:
        """One row for each equilibrium."""
        import pandas as pd

        kind, number = (f"{k} (of the equilibrium)" if k in self._field.problem.initial else k for k in ("type", "R0"))
        conserved, entries = survey(self._field).conserved, self._field.layout.entries
        shows_jumps = self._field.kind == "periodic"
        jumping = [k for k in entries if shows_jumps and any(e.after and e.after[k] != e.state[k] for e in self)]

        def row(e: Equilibrium) -> dict[str, object]:
            if self._field.has_delays:
                values = Spectrum(e.eigenvalues, False, True).without_zeros(count_of(conserved)).roots
            else:
                values = free_eigenvalues(e.jacobian, conserved)
            title, sizes = ("|multiplier|", np.abs(values)) if self._field.is_map else ("real part", values.real)
            after = {f"after: {name}": e.after[name] for name in jumping} if e.after else {}
            return {
                **vars(e.state),
                **after,
                kind: e.type,
                f"largest {title}": max(sizes, default=np.nan),
                number: e.R0,
            }

        rows = list(map(row, self))
        return pd.DataFrame(rows).dropna(axis=1, how="all").rename_axis("equilibrium")

    def _parts(self) -> list[Any]:
        table = condensed(self.to_pandas()) if self else "No non-negative equilibrium was found."
        heading = [] if self.period is None else [f"Fixed points over a period of {self.period:.7g}"]
        return [*heading, table, *self._on_cycles(), *notes_on(self._field, self.caveat)]

    def _on_cycles(self) -> list[Any]:
        import pandas as pd

        def row(cycle: Cycle) -> dict[str, object]:
            ends = dict(least=cycle.least, most=cycle.most)
            return {
                "period": cycle.period,
                "type": "stable" if cycle.stable else "unstable",
                "largest |multiplier|": np.abs(cycle.multipliers).max(initial=0),
            } | {f"{word} {name}": end[name] for name in self._field.layout.entries for word, end in ends.items()}

        heading = "No fixed point is stable. Runs settle on these cycles" if self._field.is_map else "Limit cycles"
        parts = [heading, pd.DataFrame(map(row, self.cycles)).rename_axis("cycle")] * bool(self.cycles)
        if (exponent := self.lyapunov_exponent) is not None:
            verdict = "chaos" if exponent * (self.period or 1) > _LEAST_CHAOS else "an oscillation that never repeats"
            parts += [
                f"The run from the initial values settles on no cycle. Its largest Lyapunov exponent is about "
                f"{exponent:.2g}, which points to {verdict}."
            ]
        if not (any(e.stable is not False for e in self) or any(c.stable for c in self.cycles) or exponent is not None):
            unfound = (
                "Nothing stable was found. Runs may grow without bound, be irregular, or settle on what was missed."
            )
            parts += [why_no_cycles(self._field, self._search.is_partial) or unfound]
        return parts

    def plot(self, *states: str, log: Log = None, size: Size = None) -> "Figure":
        """A phase portrait in two or three states (by default the first), with the equilibria marked.

        A state over groups is drawn as its total. `log` applies to two states; see `Solution.plot`. With pulses a dot
        marks each period. A model of one state is drawn as its rate against the state, or with pulses as a cobweb.
        """
        field = self._field
        states = tuple(states_to_draw(field, states or field.names[:3]))
        look = with_choices(self._look, size, log, field.names, field.problem._groups)
        if field.size == len(states) == 1:
            return (cobweb if field.is_map else phase_line)(field, self, states[0], look)
        if len(states) not in (2, 3):
            raise InputError("A phase portrait needs two or three states.")
        return portrait(field, self, [point for _, point in self._cycles[0]], states, look)


def equilibria(problem: Problem, *, average: bool | float = False, starts: int | None = None) -> Equilibria:
    """Search for every non-negative equilibrium and for cycles, with the controls at 0 unless they are held constant.

    Args:
        problem: one whose rates are constant in time, with or without delays; or one with seasons or periodic pulses.
        average: use the model's mean over this length of time, or with True over the horizon, in place of its seasons.
        starts: Newton starts on each face of the orthant. The default is 24 to 256, by the number of faces; or 6
            where there are too many states to visit every face. With seasons, or pulses and rates, it is 16 to 48.
    """
    problem = ignoring_noise(problem, "equilibria")
    field = field_of(problem, average, "equilibria")
    if field.is_infected.any() and not why_refused(field):
        _reproduction.expect(field)
    search = Search(field, starts)
    disease_free, note = _disease_free_states(field)
    found = tuple(_described(search, disease_free))
    undecided = _UNDECIDED * any(e.type.endswith("undecided") for e in found)
    if caveat := " ".join(filter(None, (search.caveat, note, undecided))):
        warnings.warn(caveat, stacklevel=2)
    return Equilibria(counters_of(field), caveat, length_of_period(field), found, search, look_for(problem, field))
