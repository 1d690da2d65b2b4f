"""The verb `fit`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from ecojax.core.errors import InputError, require_count, require_known
from ecojax.core.named import Named
from ecojax.core.observation import Errors, Observation, as_observations
from ecojax.core.options import either, option
from ecojax.core.problem import Problem, require_problem
from ecojax.estimation import summary
from ecojax.estimation.clock import Unit
from ecojax.estimation.coordinates import coordinates_of
from ecojax.estimation.fitted import Fit
from ecojax.estimation.inference import infer
from ecojax.estimation.prediction import Predictor
from ecojax.estimation.series import Gaps, Layout, columns_named, series_in
from ecojax.runtime import devices
from ecojax.tables.reader import ACROSS, Dates, RawTable
from ecojax.tables.times import columns_of_time


@devices.on_cpu()
def fit(
    problem: Problem,
    data: Any,
    *,
    time: str | Sequence[str] | None = None,
    estimate: Sequence[str] | None = None,
    observe: Mapping[Any, str] | None = None,
    incidence: Mapping[Any, str] | None = None,
    errors: Errors | None = None,
    observations: Mapping[str, Observation] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int = 8,
    seed: int = 0,
    controls: Any = None,
    between: tuple[Any, Any] | None = None,
    origin: Any = None,
    unit: Unit | None = None,
    gaps: Gaps | None = None,
    replicates: str | Sequence[str] = (),
    decimal: Literal[".", ","] | None = None,
    dates: Dates | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate parameters and initial values from time series, by maximum likelihood.

    Args:
        problem: its values are the first guess, and its initial values hold at its `start`.
        data: a data frame, or a file that `read_table` takes. Rows may be unsorted and cells empty.
        time: the column of times, dates, weeks or months; or several, as in `"year,week"`. Without it the times are
            across the header, and a series is named by the first cell of its row.
        estimate: the names to estimate; by default those with priors. An array over groups stands for each entry.
        observe: for each state, expression or function `(t, x, u, p)`, the column that measures it.
            `"count[species=A]"` is that column in the rows that hold A.
        incidence: for each rate, given likewise, the column that counts it since the row before.
        errors: how those columns scatter, with one scatter for all. The default, "normal", is plain least squares.
        observations: in place of those three, an `Observation` for each column. By default they are the problem's own.
        bounds: `(lower, upper)` by name. Without them, a positive first guess stays positive.
        starts: how many of the screened guesses to follow. With 1, only the first guess is.
        seed: the random seed of those guesses.
        controls: those in force when the data were taken, as in `simulate`.
        between: the first and the last time to use, as the table has them. Either may be None.
        origin: the date of the problem's start. The default is the first date that is used. With it, a
            spreadsheet's date serials count as dates.
        unit: for dates, the model's unit of time: "hour", "day" (the default), "week", "month" or "year".
        gaps: for counts with a gap among even rows: "missing" if rows are absent, or "included" if the next count
            covers the gap.
        replicates: the columns of labels, such as a flask's, whose rows all measure the same thing.
        decimal: as in `read_table`.
        dates: as in `read_table`.
        where: the rows to use, as in `read_table`.
        sheet: as in `read_table`.
        encoding: as in `read_table`.
    """
    require_problem(problem, "fit", horizon=False)
    require_known("unit of time", [unit or "day"], get_args(Unit))
    require_known("kind of gaps", [gaps or "missing"], get_args(Gaps))
    asked, is_shared = _observations(problem, observe, incidence, errors, observations), bool(observe or incidence)
    names = _names(problem, estimate)
    columns = [name for column, _ in asked for name in columns_named(column)]
    clocks = [] if time is None else [time, *time.split(",")] if isinstance(time, str) else list(time)
    reading: Any = dict(where=where, sheet=sheet, encoding=encoding, across=time is None)
    table = RawTable(data, [*clocks, *columns], decimal, dates, **reading)
    table, time = (table.transposed(), ACROSS) if time is None else (table, time)
    repeats = [replicates] if isinstance(replicates, str) else list(replicates)
    series, clock = series_in(
        problem, table, Layout(columns_of_time(table, time), origin, unit, between, gaps, repeats), asked
    )
    if (count := sum(one.times.size for one in series)) <= len(names):
        raise InputError(f"{count} observations cannot determine {len(names)} numbers and their errors.")
    span = max(one.times[-1] for one in series) - float(problem.start)
    coordinates, first = coordinates_of(problem, names, bounds or {}, span)
    predictor = Predictor(problem, controls, series, names, coordinates)
    found = infer(
        predictor, first, is_shared, require_count("starts", starts, most=1000), require_count("seed", seed, 0)
    )
    values = dict(zip(names, np.clip(coordinates.values(found.z), *coordinates.bounds).tolist(), strict=True))
    at_estimates = found.target.predictor.problem.replace(**values)
    result = Fit(found.status, Named(values), at_estimates, **summary.findings(found), _found=found, _clock=clock)
    for note in result.notes:
        if not note.startswith(("They do fix", "The intervals allow")):
            warnings.warn(note, stacklevel=3)
    return result


def _observations(
    problem: Problem,
    observe: Mapping[Any, str] | None,
    incidence: Mapping[Any, str] | None,
    errors: Errors | None,
    observations: Mapping[str, Observation] | None,
) -> Sequence[tuple[str, Observation]]:
    if not (observe or incidence):
        if not (asked := as_observations(problem.observations if observations is None else observations)):
            raise InputError(
                f"Say what was observed ({either('observe', '--observe STATE=COLUMN')}), "
                "or add [observations] to the model file."
            )
        if errors is not None:
            raise InputError("Each of the observations has errors of its own. Change them there.")
        problem._groups.known("scatter", [one.scatter for _, one in asked if one.scatter], problem.values)
        return asked
    if observations is not None:
        raise InputError("Give either observations, or observe and incidence.")
    kinds = dict(value=observe or {}, incidence=incidence or {})
    asked = tuple(
        (str(column), Observation(**{kind: quantity}, errors=errors or "normal"))
        for kind, columns in kinds.items()
        for quantity, column in columns.items()
    )
    for column in (column for column, _ in asked if [name for name, _ in asked].count(column) > 1):
        raise InputError(f"The column '{column}' is said to measure two things.")
    return asked


def _names(problem: Problem, estimate: Sequence[str] | None) -> tuple[str, ...]:
    if not (names := (estimate,) if isinstance(estimate, str) else tuple(() if estimate is None else estimate)):
        names = tuple(problem.priors)
    if not names:
        raise InputError(f"Say what to estimate, with {option('estimate')}, or add [priors] to the model file.")
    known = problem._groups.known("name to estimate", names, problem.values)
    entries = [entry for name in known for entry in problem._groups.entries(name)]
    # A prior for an array and one for an entry name that entry twice.
    return tuple(entries if estimate else dict.fromkeys(entries))
