"""From a table, and what its columns are said to measure, to the numbers that are fitted."""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ecojax.core.errors import InputError
from ecojax.core.groups import entry_name
from ecojax.core.observation import Observation
from ecojax.core.options import either, option
from ecojax.core.problem import Problem
from ecojax.estimation.clock import Clock, Unit, as_moment
from ecojax.estimation.quantities import Function, OneGroup, over_groups
from ecojax.tables import cells
from ecojax.tables.reader import RawTable
from ecojax.tables.selection import text_of
from ecojax.tables.text import name_key
from ecojax.tables.times import Times, times_in

Gaps = Literal["missing", "included"]
_LONGEST_LEAD = 10
# Rows have a regular spacing if this share of them do.
_REGULAR = 0.6
# Months differ in length by a tenth.
_ALIKE = 0.12
_CHOICES = re.compile(r"(.+?)\s*\[(.+=.*)\]")


@dataclasses.dataclass(frozen=True)
class Series:
    """The observations of one quantity, in the order of their times.

    Attributes:
        function: of `(t, x, u, p)`. If it `is_rate`, its integral from the start is the quantity.
        observation: what the user said of it. Series with the same one share their scatter.
        begins: if each value is the quantity's change over a period, when that begins; or NaN for its whole value.
        total: for a running total, its last value. The `values` are then its increments.
        last: with `spacing`, the last row's time as the table has it, from which a forecast goes on.
        is_period: whether such a time is the first day of a week or month that is counted.
    """

    label: str
    function: Function
    is_rate: bool
    observation: Observation
    times: np.ndarray
    values: np.ndarray
    begins: np.ndarray | None
    total: float | None
    last: np.ndarray
    spacing: np.ndarray
    is_period: bool

    def as_increments(self) -> "Series":
        """Return the series of a quantity that has turned out to be a running total."""
        begins, values = np.append(np.nan, self.times[:-1]), np.diff(self.values, prepend=0)
        return dataclasses.replace(self, begins=begins, values=values, total=float(self.values[-1]))


class Layout(NamedTuple):
    """The options of `fit` that say how its table is laid out."""

    time: list[str]
    origin: object
    unit: Unit | None
    between: Sequence[object] | None
    gaps: Gaps | None
    replicates: Sequence[str]


def columns_named(column: str) -> list[str]:
    """Return the headers that `count[species=A]` may stand for."""
    if not (parts := _CHOICES.fullmatch(column)):
        return [column]
    return [column, parts[1], *(choice.partition("=")[0].strip() for choice in parts[2].split(","))]


class _Rows:
    """A table's rows, with their times."""

    def __init__(self, problem: Problem, table: RawTable, layout: Layout, data_columns: Sequence[str]) -> None:
        self.problem, self.table, self.layout, self.start = problem, table, layout, float(problem.start)
        self.taken = set(map(name_key, [*layout.time, *data_columns, *layout.replicates]))
        origin = None if layout.origin is None else as_moment("the origin", layout.origin, table.dates)
        self.stamps = stamps = times_in(table, layout.time, origin)
        if not stamps.are_dates and (layout.unit or origin is not None):
            what = either("A unit", "--unit") if layout.unit else either("An origin", "--origin")
            raise InputError(
                f"{what} goes with dates, and '{layout.time[0]}' holds numbers. Set the problem's start instead."
            )
        self.is_timed = ~np.isnan(stamps.values)
        self.clock = self._clock(stamps, origin)
        self.is_wanted = self._within()
        if not self.is_wanted.any():
            raise InputError(f"{table.place} has no row with a time{' in that range' * bool(layout.between)}.")
        if stamps.are_dates and origin is None:
            self.clock = dataclasses.replace(self.clock, origin=stamps.values[self.is_wanted].min())
        self._require_start(self.clock.times(stamps.values[self.is_wanted]))

    def _clock(self, stamps: Times, origin: np.datetime64 | None) -> Clock:
        if not stamps.are_dates:
            return Clock(self.start)
        days = np.unique(stamps.values[self.is_timed])
        are_firsts = (days == days.astype("datetime64[M]")).all()
        is_monthly = bool(are_firsts and days.size > 1 and np.diff(days).min() <= np.timedelta64(31, "D"))
        origin = np.datetime64(0, "s") if origin is None else origin
        return Clock(self.start, origin, self.layout.unit or "day", self.table.dates, is_monthly)

    def _within(self) -> np.ndarray:
        wanted, values, between = self.is_timed.copy(), self.stamps.values, self.layout.between
        if between is not None and (isinstance(between, str) or len(between) != 2):
            raise InputError(
                f"{option('between')} must be a first and a last time, either of which may be None, not {between!r}."
            )
        for end, is_inside in zip(between or (), (np.greater_equal, np.less_equal), strict=False):
            wanted &= end is None or is_inside(values, self.clock.stamp("each end of the range", end))
        return wanted

    def _require_start(self, times: np.ndarray) -> None:
        if times.max() <= self.start and self.stamps.ends is None:
            raise InputError(f"The column '{self.layout.time[-1]}' has no time after the start, {self.start:g}.")
        if not 0 <= times.min() - self.start <= (_LONGEST_LEAD * np.ptp(times) or np.inf):
            raise InputError(
                f"The data begin at {times.min():g}, but the model's initial values hold at {self.start:g}. "
                f"Set the start to when they hold, as in --set start={times.min():g}."
            )

    def series(self, column: str, observation: Observation) -> Iterator[Series]:
        function, indices = over_groups(self.problem, "The observed quantity", observation._quantity)
        choices: dict[str, list[object]] = {}
        name = column
        if not self.table.has(column) and (parts := _CHOICES.fullmatch(column)):
            name = parts[1]
            for key, _, value in (choice.partition("=") for choice in parts[2].split(",")):
                choices.setdefault(key.strip(), []).append(value.strip())
        places = np.array(self.table.rows_with(choices))
        if not indices:
            yield self._one(column, name, places, function, observation)
            return
        groups = zip(*(self._groups_in(index.name, index.labels, places) for index in indices), strict=True)
        for place, rows in itertools.groupby(sorted(zip(groups, places, strict=True)), key=lambda pair: pair[0]):
            label = entry_name(column, (index.labels[k] for index, k in zip(indices, place, strict=True)))
            own = np.array([row for _, row in rows])
            yield self._one(label, name, own, OneGroup(function, place), observation)  # type: ignore[arg-type]

    def _groups_in(self, column: str, labels: Sequence[str], places: np.ndarray) -> list[int]:
        known, texts = {name_key(label): k for k, label in enumerate(labels)}, self.table.column(column)
        for row in (row for row in places.tolist() if name_key(text_of(texts[row])) not in known):
            self.table.refuse(column, row, f"is none of the model's groups: {', '.join(labels[:12])}.")
        return [known[name_key(text_of(texts[row]))] for row in places]

    def _one(self, label: str, column: str, places: np.ndarray, function: Function, observation: Observation) -> Series:
        kind, clock = observation._kind, self.clock
        # The rows before a range still say where its first period begins, and what a total had reached.
        places = places[
            ~self.is_timed[places] | (self.stamps.values[places] <= self.stamps.values[self.is_wanted].max())
        ]
        if kind != "cumulative":
            earlier, places = places, places[self.is_wanted[places] | ~self.is_timed[places]]
        table = self.table.keeping(places)
        values = table.numbers(column)
        given = np.isfinite(values)
        for index in np.flatnonzero(given & ~self.is_timed[places]).tolist():
            table.refuse(self.layout.time[-1], index, f"is no time, yet the row has a value of '{column}'. Remove it.")
        if not given.any():
            raise InputError(f"The column '{label}' is empty.")
        order = np.flatnonzero(given)[np.lexsort((values[given], self.stamps.values[places[given]]))]
        table, places, values = table.keeping(order), places[order], values[order]
        stamps = self.stamps.values[places]
        self._refuse_pooling(table, label, stamps, kind)
        is_period = kind != "value" and self.stamps.ends is not None
        times = clock.times(self.stamps.ends[places] if is_period else stamps)  # type: ignore[index]
        if kind == "incidence" and clock.is_monthly and not is_period:
            raise InputError(
                f"{table.place}: the counts of '{label}' are dated the first of each month. If each is of the month "
                "that it names, give --dates months. Otherwise date each by the last day that it covers."
            )
        begins, total, used = None, None, self.is_wanted[places]
        if kind == "cumulative":
            begins, total = np.append(self.start, times[:-1]), float(values[-1])
            values = np.diff(values, prepend=0)
        elif kind == "incidence":
            begins = clock.times(stamps) if is_period else self._period_starts(label, earlier, times)
        if begins is not None:
            if kind == "incidence" and not (begins < times).all():
                message = f"The first count in '{label}' ends at the start, and is left out. Start earlier to use it."
                warnings.warn(message, stacklevel=2)
            used &= (begins < times) & (begins >= self.start)
        _require_possible(table, column, np.where(used, values, 1), observation)
        if not used.any():
            raise InputError(f"The column '{label}' has no count after the start.")
        steps = np.diff(np.unique(stamps)) if self.stamps.ends is None else self.stamps.ends[places] - stamps
        spacing = np.sort(steps)[(steps.size - 1) // 2] if steps.size else stamps[0] - stamps[0]
        begins = None if begins is None else begins[used]
        parts = times[used], values[used], begins, total, stamps[-1], spacing, is_period
        return Series(label, function, kind != "value", observation, *parts)

    def _refuse_pooling(self, table: RawTable, label: str, stamps: np.ndarray, kind: str) -> None:
        """Rows of one time that differ in a label may be a total and its parts, and not repeated measurements."""
        _, which, counts = np.unique(stamps, return_inverse=True, return_counts=True)
        if counts.max() == 1:
            return
        for name in (name for name in dict.fromkeys(table.header) if name and name_key(name) not in self.taken):
            texts = list(map(text_of, table.column(name)))
            is_label = len(set(texts)) <= counts.max() or not table.holds_numbers(name) or table.holds_dates(name)
            if is_label and len(set(zip(which, texts, strict=True))) > counts.size:
                some = [text for text in dict.fromkeys(texts) if not cells.is_missing(text)][:6]
                raise InputError(
                    f"{table.place}: rows of '{label}' share a time, and differ in '{name}' ({', '.join(some)}). "
                    f'Choose some with --where "{name}={some[0] if some else ""}". If they all measure the same '
                    f'thing, say so with --replicates "{name}".'
                )
        if kind == "cumulative":
            raise InputError(f"{table.place}: the running total '{label}' has several rows for one time.")

    def _period_starts(self, label: str, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Each count runs from the row before, and the first is as long as the second."""
        ends = np.unique(self.clock.times(self.stamps.values[places[self.is_timed[places]]]))
        lengths = np.diff(ends)
        usual = np.median(lengths) if lengths.size else np.inf
        is_usual, is_gap = np.abs(lengths / usual - 1) < _ALIKE, lengths > 1.8 * usual
        is_gap &= np.isin(ends[1:], times) & (is_usual.sum() >= _REGULAR * lengths.size)
        if is_gap.any() and self.layout.gaps is None:
            raise InputError(
                f"{self.table.place}: the counts of '{label}' are {usual:g} apart, but there is a longer gap before "
                f"the time {ends[1:][is_gap][0]:g}. Give --gaps missing if rows are absent, or --gaps included if that "
                "count covers the whole gap."
            )
        lengths = np.where(is_gap & (self.layout.gaps == "missing"), usual, lengths)
        begins = np.where(lengths == np.diff(ends), ends[:-1], ends[1:] - lengths)
        is_whole = not lengths.size or abs((ends[0] - self.start) / lengths[0] - 1) < _ALIKE
        begins = np.append(self.start if is_whole else ends[0] - lengths[0], begins)
        return np.maximum(begins[np.searchsorted(ends, times)], self.start)


def _require_possible(table: RawTable, column: str, values: np.ndarray, observation: Observation) -> None:
    errors = observation.errors
    unfit = {"normal": np.isnan(values), "lognormal": values <= 0}.get(errors, (values < 0) | (values % 1 != 0))
    for index in np.flatnonzero(unfit).tolist():
        need = "positive values" if errors == "lognormal" else "counts"
        lead = "has an increment that " * (observation._kind == "cumulative")
        table.refuse(column, index, f"{lead}cannot come from {errors} errors, which need {need}.")


def series_in(
    problem: Problem, table: RawTable, layout: Layout, observations: Sequence[tuple[str, Observation]]
) -> tuple[list[Series], Clock]:
    data = [
        columns_named(column)[not table.has(column) and len(columns_named(column)) > 1] for column, _ in observations
    ]
    rows = _Rows(problem, table, layout, data)
    return [one for column, observation in observations for one in rows.series(column, observation)], rows.clock


def labels_of(series: Sequence[Series]) -> Mapping[str, slice]:
    """Return where each series lies among the observations of all."""
    ends = np.cumsum([one.times.size for one in series]).tolist()
    return {one.label: slice(end - one.times.size, end) for one, end in zip(series, ends, strict=True)}
