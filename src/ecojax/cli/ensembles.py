"""The commands sensitivity and sweep."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import ecojax
from ecojax.cli import show
from ecojax.cli.frame import FIGURES, Answer, assignments, finish, load_target, main, numbers, on_target, verb
from ecojax.core.errors import InputError

_FAILURES_SHOWN = 20


def ranges(texts: Sequence[str], option: str = "--vary") -> dict[str, tuple[float, float]]:
    found = {name: numbers(f"{option} {name}", text) for name, text in assignments(option, texts, "NAME=LO:HI").items()}
    for name, pair in found.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"{option} takes NAME=LO:HI, as in {name}=0.1:0.5.")
    return found


def table_options(command: Callable[..., object]) -> Callable[..., Any]:
    """What the table reader's errors may ask for."""
    decimal = click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it open."
    )
    sheet = click.option("--sheet", metavar="NAME", help="The sheet of a workbook, if several hold data.")
    encoding = click.option("--encoding", metavar="NAME", help="Of the table's text, such as gbk or cp1251.")
    return decimal(sheet(encoding(command)))


@verb(*FIGURES, ".csv", ".tex")
@click.option(
    "--of",
    type=click.Choice(["cost", "R0"]),
    default="cost",
    show_default=True,
    help="The optimal cost, or R0.",
)
def sensitivity(problem: Any, of: Any) -> Answer:
    """Differentiate the optimal cost, or R0, in every parameter."""
    found = ecojax.sensitivity(problem, of=of)
    data = dict(
        status=found.status.name,
        value=found.value,
        derivatives=found.derivatives,
        elasticities=found.elasticities,
    )
    return Answer(data, lambda: click.echo(found), found, "" if found.status.ok else found.status.message)


@main.command()
@on_target
@click.option("--vary", multiple=True, metavar="NAME=LO:HI", help="A range to sample. Repeats.")
@click.option(
    "--members",
    "table",
    type=click.Path(path_type=Path),
    help="A table with a row for each member, in place of --vary.",
)
@table_options
@click.option(
    "--samples",
    type=int,
    help="The number of members; on a grid, of values for each name.  [default: 1024; 21]",
)
@click.option("--design", type=click.Choice(["sobol", "latin", "grid", "saltelli"]), default="sobol", show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--optimize", is_flag=True, help="Solve each member's control problem.")
@click.option("--starts", type=int, default=4, show_default=True, help="For each member, with --optimize.")
@click.option("--gradient", is_flag=True, help="Add the cost's derivative in each varied name.")
@click.option("--outputs", default="cost,final,peak", show_default=True, help="Also: trajectories, R0.")
@click.option("--tolerance", type=float, help="Relative error allowed in each member.")
@click.option("--precision", type=click.Choice(["float64", "float32"]), default="float64", show_default=True)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--out", type=click.Path(path_type=Path), help="A folder to keep the results in. Run again to resume.")
def sweep(
    target: str,
    changes: Any,
    as_json: bool,
    vary: Any,
    table: Path | None,
    outputs: str,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Simulate or optimise an ensemble."""
    if bool(vary) == bool(table):
        raise InputError("Give either --vary NAME=LO:HI or --members TABLE.")
    reading = {name: options.pop(name) for name in ("decimal", "sheet", "encoding")}
    if table is None and any(reading.values()):
        raise InputError("--decimal, --sheet and --encoding go with --members TABLE.")
    problem = load_target(target, changes)
    # No member's value is a date, so there is no point in asking for their order.
    members = ranges(vary) if table is None else ecojax.read_table(table, dates="day-first", **reading)
    with _client(scheduler) as client:
        dataset = ecojax.sweep(problem, members, outputs=outputs.replace(" ", "").split(","), client=client, **options)
    failures, sound = dataset.ecojax.failures(), dataset.isel(member=dataset.ok.values)
    scalars = [
        name for name, values in sound.items() if values.ndim == 1 and values.dtype.kind == "f" and name != "error"
    ]
    spread = sound[scalars].reset_coords(drop=True).to_dataframe().quantile([0, 0.05, 0.5, 0.95, 1])
    spread.index = ["least", "5%", "median", "95%", "most"]

    def display() -> None:
        click.echo(f"{dataset.members} members, {len(failures)} failed")
        show.table(["output", *spread.index], ([name, *spread[name]] for name in spread))
        if len(failures):
            shown = failures.head(_FAILURES_SHOWN).reset_index()
            show.table(list(shown), shown.values)

    data = dict(members=dataset.members, failed=len(failures), outputs=spread.to_dict())
    data["failures"] = failures.reset_index().to_dict("records")
    finish(Answer(data, display, None, f"{len(failures)} members failed." if len(failures) else ""), as_json)


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        import distributed

        return distributed.Client(address, timeout=10)
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra: pip install '.[cluster]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler {address}: {error}") from None
