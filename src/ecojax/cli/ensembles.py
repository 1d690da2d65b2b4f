"""The commands sensitivity, sweep and robust."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ecojax
from ecojax.cli import show
from ecojax.cli.figures import FIGURES, Drawing, figure_options
from ecojax.cli.frame import (
    Answer,
    assignments,
    average_option,
    changes_in,
    finish,
    force_option,
    load_target,
    main,
    numbers,
    on_target,
    require_output,
    verb,
)
from ecojax.core.errors import InputError, located

if TYPE_CHECKING:
    from ecojax.core.problem import Problem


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


@verb(*FIGURES, ".csv", ".tex", choices="show size")
@click.option(
    "--of",
    type=click.Choice(["cost", "R0"]),
    default="cost",
    show_default=True,
    help="The optimal cost, or R0.",
)
@average_option
def sensitivity(problem: Any, of: Any, average: float | None) -> Answer:
    """Differentiate the optimal cost, or R0, in every parameter."""
    if average is not None and of != "R0":
        raise InputError("--average goes with --of R0.")
    found = ecojax.sensitivity(problem, of=of, **({} if average is None else dict(average=average)))
    data = dict(
        status=found.status.name,
        message=found.status.message,
        value=found.value,
        derivatives=found.derivatives,
        elasticities=found.elasticities,
    ) | ({} if average is None else dict(averaged=average))
    return Answer(data, lambda: click.echo(found), found, "" if found.status.ok else found.status.message)


fit_option = click.option(
    "--fit",
    type=click.Path(path_type=Path),
    help="A fit that --out NAME.fit saved: its estimates and their uncertainty.",
)


def with_fit(problem: "Problem", path: Path | None) -> tuple["Problem", Any]:
    """Return the problem with a saved fit's estimates, and that fit."""
    if path is None:
        return problem, None
    saved, changed = ecojax.open_fit(path), changes_in(click.get_current_context().params["changes"])
    for name in set(saved.estimates) & set(changed):
        raise InputError(f"'{name}' is estimated in {path}, so --set cannot change it too.")
    with located(str(path)):
        problem = problem.replace(**vars(saved.estimates))
        saved._require_same_model(problem, changed)
    return problem, saved


def _member_options(command: Callable[..., object]) -> Callable[..., Any]:
    vary = click.option("--vary", multiple=True, metavar="NAME=LO:HI", help="A range to sample. Repeats.")
    rows = "A table with a row for each member, in place of --vary."
    return vary(
        click.option("--members", type=click.Path(path_type=Path), help=rows)(fit_option(table_options(command)))
    )


def _members(problem: "Problem", options: dict[str, Any]) -> tuple["Problem", Any]:
    """Return the problem, and what to vary in it. This takes its own options out of those given."""
    vary, table, fit = (options.pop(name) for name in ("vary", "members", "fit"))
    if bool(vary) + bool(table) + bool(fit) != 1:
        raise InputError("Give either --vary NAME=LO:HI, --members TABLE or --fit NAME.fit.")
    reading = {name: options.pop(name) for name in ("decimal", "sheet", "encoding")}
    if table is None and any(reading.values()):
        raise InputError("--decimal, --sheet and --encoding go with --members TABLE.")
    # No member's value is a date, so there is no point in asking for their order.
    if table is not None:
        return problem, ecojax.read_table(table, dates="day-first", **reading)
    return with_fit(problem, fit) if fit else (problem, ranges(vary))


@main.command()
@on_target
@_member_options
@click.option(
    "--samples",
    type=int,
    help="The number of members, which saltelli multiplies by the names plus 2. On a grid, the number of values "
    "for each name.  [default: 1024; on a grid 21]",
)
@click.option("--design", type=click.Choice(["sobol", "latin", "grid", "saltelli"]), default="sobol", show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--optimize", is_flag=True, help="Solve each member's control problem.")
@click.option("--starts", type=int, default=4, show_default=True, help="For each member, with --optimize.")
@click.option("--gradient", is_flag=True, help="Add the cost's derivative in each varied name.")
@click.option("--outputs", default="cost,final,peak", show_default=True, help="Also: trajectories, elasticities, R0.")
@click.option("--tolerance", type=float, help="Relative error allowed in each member.")
@click.option("--precision", type=click.Choice(["float64", "float32"]), default="float64", show_default=True)
@click.option("--paths", type=int, help="With noise, how many each member follows.  [default: 1024]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--out", type=click.Path(path_type=Path), help="A folder to keep the results in. Run again to resume.")
@click.option("--table", type=click.Path(path_type=Path), help="Write the PRCC and any Sobol indices (.csv, .tex).")
@click.option("--figure", type=click.Path(path_type=Path), help=f"Write a figure ({', '.join(FIGURES)}).")
@click.option(
    "--plot",
    type=click.Choice(["prcc", "sobol", "fan", "heatmap"]),
    help="Which figure. By default, the one that suits the design and the outputs.",
)
@figure_options("show", "log", "size")
@force_option
def sweep(
    target: str,
    changes: Sequence[str],
    as_json: bool,
    outputs: str,
    scheduler: str | None,
    table: Path | None,
    figure: Path | None,
    plot: str | None,
    force: bool,
    **options: Any,
) -> None:
    """Simulate or optimise an ensemble. --show names outputs, such as peak_I, or for a fan the states."""
    from ecojax.cli.findings import Findings, figure_for
    from ecojax.core.readings import has_cost
    from ecojax.ensembles.design import choose_members
    from ecojax.ensembles.indices import require_enough_for_prcc

    require_output("--table", table, (".csv", ".tex"), force)
    require_output("--figure", figure, FIGURES, force)
    drawing, wanted = Drawing.taken_from(options), outputs.replace(" ", "").split(",")
    problem, members = _members(load_target(target, changes), options)
    if (plot or drawing.options) and not figure:
        raise InputError("--plot, --log and --size shape a figure. Ask for one, as in --figure sweep.pdf.")
    plot = (
        figure_for(plot, options["design"], len(list(getattr(members, "estimates", members))), wanted, drawing)
        if figure
        else ""
    )
    wanted += ["trajectories"] * (plot == "fan" and "trajectories" not in wanted)
    if table or plot == "prcc":
        sample = choose_members(problem, members, options["samples"], options["design"], options["seed"])
        remedy = "Give more, or leave out --table." if table else "Give more, or draw --plot fan."
        require_enough_for_prcc(len(sample.values), len(sample.names), remedy)
    with _client(scheduler) as client:
        dataset = ecojax.sweep(problem, members, outputs=wanted, client=client, **options)
    found = Findings(dataset, [] if plot == "fan" else drawing.names, has_cost(problem))
    files: dict[Path, Callable[[Path], None]] = {table: found.write_table} if table else {}
    files |= {figure: lambda path: found.figure(plot, drawing).savefig(path)} if figure else {}
    failure = f"{len(found.failures)} members failed." if len(found.failures) else ""
    finish(Answer(found.data(), found.show, None, failure, files), as_json, force)


@verb(*FIGURES, ".csv")
@_member_options
@click.option("--samples", type=int, default=64, show_default=True, help="How many members to optimise over.")
@click.option("--cvar", type=float, metavar="LEVEL", help="Such as 0.9: optimise the worst 10%, not the mean.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--tolerance", type=float, default=1e-4, show_default=True, help="Relative error allowed in the risk.")
def robust(problem: "Problem", **options: Any) -> Answer:
    """Find one schedule that is best on average, or in the worst cases, over an ensemble."""
    found = ecojax.solve_robust(*_members(problem, options), **options)
    status, risks = found.status, {key: getattr(found, key) for key in ("risk", "fresh_risk", "nominal_risk")}
    data = dict(status=status.name, message=status.message, **risks, time=found.time, controls=found.controls)

    def display() -> None:
        click.echo(found)
        show.curves(found.time, dict(found.controls.items()), {})

    return Answer(data, display, found, "" if status.ok else f"{status}: {status.message}")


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
