"""The command fit."""

import functools
import re
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ecojax
from ecojax.cli import show
from ecojax.cli.ensembles import ranges, table_options
from ecojax.cli.figures import FIGURES, items_in
from ecojax.cli.frame import Answer, assignments, changes_in, require_output, verb
from ecojax.core.errors import InputError

if TYPE_CHECKING:
    from ecojax.core.problem import Problem
    from ecojax.estimation.fitted import Fit
    from ecojax.estimation.forecast import Forecast

_PATH = click.Path(path_type=Path)
# JSON has no infinity, and null would hide on which side an interval is open.
_NO_END = 1e300


def _finite(interval: Sequence[float]) -> list[float]:
    return [end if end != end else min(max(end, -_NO_END), _NO_END) for end in interval]


def _between(text: str | None) -> tuple[str | None, ...] | None:
    if text is None:
        return None
    # A time of day has colons too, but no date follows those.
    ends = re.split(r":(?=\s*\d{4}|\s*$)|^\s*:", text) if text.count(":") > 1 else text.split(":")
    if len(ends) != 2:
        raise InputError(f"--between takes FROM:TO, as in 1:20 or 2020-03-01:2020-05-31, not '{text}'.")
    return tuple(end.strip() or None for end in ends)


def _data_of(found: "Fit") -> dict[str, Any]:
    keys = "estimates standard_errors unidentified on_bounds notes deviance dispersion scatter log_likelihood AIC"
    data = dict(status=found.status.name, intervals={k: _finite(v) for k, v in vars(found.intervals()).items()})
    data |= dict(correlations=found.correlations.to_dict(), combinations=_derived(found.combinations))
    return data | {key: getattr(found, key) for key in keys.split()}


def _derived(found: Any) -> dict[str, object]:
    return {name: dict(estimate=one.estimate, interval=_finite(one.interval)) for name, one in found.items()}


def _forecast(found: "Forecast") -> dict[str, object]:
    dates = {} if found.dates is None else dict(dates=[str(date).removesuffix("T00:00:00") for date in found.dates])
    return dict(time=found.time) | dates | dict(found.bands)


@verb(*FIGURES, ".csv", ".tex", ".toml", ".fit", choices="log size")
@click.argument("data", type=_PATH)
@click.option("--time", metavar="COLUMN", help="The column of times or dates, or year,week. Without it, the header.")
@click.option("--observe", multiple=True, metavar="STATE=COLUMN,...", help="States, or expressions, and their columns.")
@click.option("--incidence", multiple=True, metavar="RATE=COLUMN,...", help="Rates, and the columns that count them.")
@click.option(
    "--errors",
    type=click.Choice(["normal", "lognormal", "poisson", "negative-binomial"]),
    help="How those columns scatter.  [default: normal]",
)
@click.option(
    "--estimate", multiple=True, metavar="NAME,...", help="Parameters and initial values.  [default: the priors']"
)
@click.option("--bounds", multiple=True, metavar="NAME=LO:HI", help="By default a positive value stays positive.")
@click.option("--starts", type=int, default=8, show_default=True, help="How many of the screened guesses to follow.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--derive", multiple=True, metavar="FORMULA,...", help="Give an interval for R0, or for a formula.")
@click.option(
    "--forecast", metavar="UNTIL", help="Give bands for the data to come. The figure and the table are then these."
)
@click.option("--posterior", is_flag=True, help="Sample the posterior. A forecast and NAME.fit then use its draws.")
@click.option("--draws", type=_PATH, help="With --posterior, write its draws for ArviZ (.nc) or as a table (.csv).")
@click.option("--profiles", type=_PATH, help="Write a figure of the profile likelihoods.")
@click.option("--residuals", type=_PATH, help="Write a figure of the residuals.")
@click.option("--between", metavar="FROM:TO", help="Use only the rows of these times or dates.")
@click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Use only the rows that hold this. Repeats.")
@click.option("--replicates", multiple=True, metavar="COLUMN", help="A column of labels whose rows measure one thing.")
@click.option("--gaps", type=click.Choice(["missing", "included"]), help="Whether a count covers a gap before it.")
@click.option("--origin", metavar="DATE", help="The date of the initial values. By default the first date.")
@click.option("--unit", type=click.Choice(["hour", "day", "week", "month", "year"]), help="The model's, for dates.")
@click.option(
    "--dates",
    type=click.Choice(["day-first", "month-first", "iso-weeks", "epi-weeks", "months"]),
    help="Their kind, if the file leaves it open.",
)
@table_options
def fit(
    problem: "Problem", data: Path, derive: Sequence[str], forecast: str | None, posterior: bool, **options: Any
) -> Answer:
    """Estimate parameters from a table of DATA.

    --out NEW.toml writes the fitted model file, and --out NAME.fit the fit for sweep, robust, compare and report.
    """
    from ecojax.catalogue import is_file
    from ecojax.files.source import write_values

    given, paths = click.get_current_context().params, {k: options.pop(k) for k in ("draws", "profiles", "residuals")}
    if not is_file(given["target"]) and any(path.suffix.lower() == ".toml" for path in given["out"]):
        raise InputError("A fitted model file needs a model file as TARGET, not a built-in scenario.")
    if paths["draws"] and not posterior:
        raise InputError("--draws writes those of a posterior. Add --posterior.")
    for name, path in paths.items():
        require_output(f"--{name}", path, (".nc", ".csv") if name == "draws" else FIGURES, given["force"])
    found = ecojax.fit(problem, data, **_arguments(options))
    is_sound, seed = found.status.ok, options["seed"]
    derived = found.derive(*items_in(derive)) if is_sound else {}
    sampled = found.posterior(seed=seed) if posterior and is_sound else None
    failure = next((own.status.message for own in (found, sampled) if own is not None and not own.status.ok), "")
    ahead = found.forecast(forecast, posterior=sampled, seed=seed) if forecast and not failure else None
    answer = _data_of(found) | (dict(derived=_derived(derived)) if derived else {})
    answer |= dict(forecast=_forecast(ahead)) if ahead else {}
    if sampled:
        answer |= dict(status=sampled.status.name, posterior=sampled.to_pandas().to_dict("index"))
        answer |= dict(divergences=sampled.divergences, notes=found.notes + sampled.notes)

    def display() -> None:
        click.echo(found)
        if derived:
            show.table(["derived", "estimate", "2.5%", "97.5%"], ([k, v, *ends] for k, (v, ends) in derived.items()))
        for part in filter(None, [sampled, ahead and f"Forecast, with a 95% band for each row\n{ahead}"]):
            click.echo(part)

    def to_toml(path: Path) -> None:
        write_values(given["target"], problem._groups, changes_in(given["changes"]) | vars(found.estimates), path)

    shown, save = ahead or found, functools.partial(found.save, posterior=sampled)
    result = types.SimpleNamespace(
        plot=shown.plot, to_csv=shown.to_csv, to_latex=shown.to_latex, to_toml=to_toml, save=save
    )
    writers: dict[str, Callable[[Path], None]] = dict(
        draws=functools.partial(_write_draws, sampled),
        profiles=lambda path: found.plot_profiles().savefig(path),
        residuals=lambda path: found.plot_residuals().savefig(path),
    )
    return Answer(
        answer, display, result, failure, {path: writers[k] for k, path in paths.items() if path and is_sound}
    )


def _arguments(options: dict[str, Any]) -> dict[str, Any]:
    where: dict[str, list[str]] = {}
    for condition in options["where"]:
        for column, value in assignments("--where", [condition], "COLUMN=VALUE").items():
            where.setdefault(column, []).append(value)
    return options | dict(
        observe=assignments("--observe", items_in(options["observe"]), "STATE=COLUMN"),
        incidence=assignments("--incidence", items_in(options["incidence"]), "RATE=COLUMN"),
        estimate=items_in(options["estimate"]),
        bounds=ranges(items_in(options["bounds"]), "--bounds"),
        between=_between(options["between"]),
        where=where,
    )


def _write_draws(posterior: Any, path: Path) -> None:
    from ecojax.core.tabular import write_csv
    from ecojax.ensembles.netcdf import Dataset

    draws = posterior.to_xarray()
    if path.suffix.lower() == ".csv":
        write_csv(draws.to_dataframe(), path, False)
    else:
        Dataset(draws.data_vars, draws.coords).to_netcdf(path)
