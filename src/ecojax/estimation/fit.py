"""The verb `fit`: from a table and the user's words to observations, and from estimates to a model file."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ecojax.core.errors import InputError, located, require_count, require_known
from ecojax.core.groups import Groups
from ecojax.core.problem import Problem, require_problem
from ecojax.estimation.estimate import Series
from ecojax.estimation.estimate import estimate as estimate_from
from ecojax.estimation.fitted import Fit
from ecojax.estimation.likelihood import ERRORS
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import Vocabulary, parse
from ecojax.expressions.tree import AT, Call, Whole, name_of, nodes_in
from ecojax.simulation import devices
from ecojax.simulation.choose import series_names
from ecojax.tables import cells
from ecojax.tables.reader import RawTable

_LONGEST_LEAD = 10


def function_of(problem: Problem, place: str, quantity: Any) -> Callable[..., Any]:
    """A function `(t, x, u, p)`, or an expression in the problem's names as one."""
    if callable(quantity):
        return quantity
    written = getattr(problem.model, "definitions", None)
    definitions = written.definitions if isinstance(written, Formula) else {}
    varying = [*series_names(problem), *problem.initial, *problem.bounds, *definitions]
    arrays = {name: tree.over for name, tree in definitions.items() if isinstance(tree, Whole)}
    groups = Groups(problem._groups.indices, problem._groups.arrays | arrays)
    with located(f"{place} {quantity}"):
        tree = parse(str(quantity), Vocabulary([*varying, *problem.values, "t"], varying, groups, recalls=True))
        for node in nodes_in(tree):
            if isinstance(node, Call) and node.function == AT and (name := name_of(node.arguments[0])) in definitions:
                raise InputError(f"here only states and controls take a delay. Add a definition for {name}(t - lag).")
        return Formula(tree, definitions)


@devices.on_cpu()
def fit(
    problem: Problem,
    data: Any,
    *,
    time: str,
    estimate: Sequence[str],
    observe: Mapping[Any, str] | None = None,
    incidence: Mapping[Any, str] | None = None,
    errors: Literal["normal", "lognormal", "poisson", "negative-binomial"] = "normal",
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int = 8,
    seed: int = 0,
    controls: Any = None,
    origin: Any = None,
    decimal: Literal[".", ","] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate parameters and initial values from time series, by maximum likelihood.

    Args:
        problem: its values are the first guess, and its initial values hold at its `start`.
        data: a data frame, or a file that `read_table` takes. Rows may be unsorted and cells empty.
        time: the column of times or dates. Dates count in days.
        estimate: the names to estimate. An array over groups stands for each of its entries.
        observe: for each state, expression or function `(t, x, u, p)`, the column that measures it.
        incidence: for each rate, given likewise, the column that counts it since the row before.
        errors: the distribution of the errors. "normal" is plain least squares.
        bounds: `(lower, upper)` by name. Without them, a positive first guess stays positive.
        starts: how many guesses to try: the first, then random ones around it.
        seed: the random seed of those guesses.
        controls: those in force when the data were taken, as in `simulate`.
        origin: the date of the problem's start. The default is the first date. With it, a spreadsheet's
            date serials count as dates.
        decimal: as in `read_table`.
        dates: as in `read_table`.
        where: the rows to use, as in `read_table`.
        sheet: as in `read_table`.
        encoding: as in `read_table`.
    """
    require_problem(problem, horizon=False)
    require_known("error model", [errors], ERRORS)
    asked = [(*item, False) for item in (observe or {}).items()] + [(*item, True) for item in (incidence or {}).items()]
    names = (estimate,) if isinstance(estimate, str) else tuple(estimate)
    if not asked or not names:
        raise InputError("Say what was observed (STATE=COLUMN) and what to estimate.")
    wanted = [time, *(column for _, column, _ in asked)]
    table = RawTable(data, wanted, decimal, dates, where=where, sheet=sheet, encoding=encoding)
    times = _times(problem, table, time, origin)
    series = []
    for quantity, column, counted in asked:
        function, values = function_of(problem, "The observed quantity", quantity), table.numbers(column)
        _check_values(table, time, column, times, values, errors)
        periods = _period_starts(problem, times) if counted else None
        used = np.isfinite(values)
        if periods is not None and (used & (periods == times)).any():
            warnings.warn(
                f"The first count in '{column}' ends at the start, and is left out. Start earlier to use it.",
                stacklevel=2,
            )
            used &= periods < times
        rows = np.flatnonzero(used)[np.lexsort((values[used], times[used]))]
        series.append(Series(column, function, times[rows], values[rows], None if periods is None else periods[rows]))
    return estimate_from(problem, series, names, errors, bounds, require_count("starts", starts), seed, controls)


def _origin(origin: object) -> np.datetime64:
    date = cells.as_date(origin, True)
    if date is None or date != cells.as_date(origin, False):
        raise InputError(f"Write the origin as year-month-day, as in 2020-04-03, not {origin!r}.")
    return np.datetime64(date, "s")


def _times(problem: Problem, table: RawTable, name: str, origin: Any) -> np.ndarray:
    first = None if origin is None else _origin(origin)
    if table.holds_dates(name) or (first is not None and table.holds_serials(name, first)):
        stamps = table.timestamps(name)
        first = stamps[~np.isnat(stamps)].min() if first is None else first
        times = problem.start + (stamps - first) / np.timedelta64(1, "D")
    elif origin is not None:
        raise InputError(f"An origin goes with dates, and '{name}' holds numbers. Set the problem's start instead.")
    else:
        times = table.numbers(name)
    known = times[np.isfinite(times)]
    if not known.size or known.max() <= problem.start:
        raise InputError(f"The column '{name}' has no time after the start, {problem.start:g}.")
    if not 0 <= known.min() - problem.start <= (_LONGEST_LEAD * np.ptp(known) or np.inf):
        raise InputError(
            f"The data begin at {known.min():g}, but the model's initial values hold at {problem.start:g}. "
            f"Set the start to when they hold, as in --set start={known.min():g}."
        )
    return times


def _check_values(table: RawTable, time: str, column: str, times: np.ndarray, values: np.ndarray, errors: str) -> None:
    given = np.isfinite(values)
    if not given.any():
        raise InputError(f"The column '{column}' is empty.")
    for index in np.flatnonzero(given & np.isnan(times)):
        table.refuse(time, int(index), f"is no time, yet the row has a value of '{column}'.")
    unfit = {"normal": 0 * given, "lognormal": values <= 0}.get(errors, (values < 0) | (values != np.round(values)))
    for index in np.flatnonzero(given & (unfit > 0)):
        table.refuse(
            column,
            int(index),
            f"cannot come from {errors} errors, which need {'positive values' if errors == 'lognormal' else 'counts'}.",
        )


def _period_starts(problem: Problem, times: np.ndarray) -> np.ndarray:
    """Each count runs from the row before; the first is as long as the second."""
    ends = np.unique(times[np.isfinite(times)])
    first = max(float(problem.start), 2 * ends[0] - ends[1]) if ends.size > 1 else float(problem.start)
    return np.append(first, ends)[np.searchsorted(ends, times)]
