"""The commands equilibria, bifurcations and compare."""

import dataclasses
import functools
import types
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ecojax
from ecojax.cli.ensembles import fit_option, ranges, with_fit
from ecojax.cli.figures import FIGURES, Drawing
from ecojax.cli.frame import Answer, average_option, require_output, verb
from ecojax.core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = (".csv", ".tex")
_starts = click.option("--starts", type=int, help="Newton starts for each set of states present.  [default: 24 to 256]")


def _drafts_for(problem: "ecojax.Problem") -> AbstractContextManager[None]:
    """With seasons, pulses or delays, most kernels take far longer to compile than to run."""
    from ecojax.core.past import has_delays
    from ecojax.runtime.xla import drafts
    from ecojax.steady.examination import reads_the_time

    is_aged = isinstance(problem.model, ecojax.AgeModel)
    return drafts(bool(problem.pulses) or has_delays(problem) or (not is_aged and reads_the_time(problem)))


def _fields(record: Any, *absent: str) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(record))
    return {name: getattr(record, name) for name in names if name not in absent and not name.startswith("_")}


@verb(*FIGURES, *_TABLES)
@average_option
@_starts
def equilibria(problem: Any, average: float | None, starts: int | None) -> Answer:
    """Find the non-negative equilibria and the cycles, their stability and R0. With seasons, the periodic orbits."""
    with _drafts_for(problem):
        found = ecojax.equilibria(problem, average=False if average is None else average, starts=starts)
    largest = max((e.R0 for e in found if e.R0 is not None), default=None)
    records = [_fields(e, *("multipliers", "after") * (found.period is None)) for e in found]
    data: dict[str, object] = dict(equilibria=records, R0=largest, cycles=list(map(_fields, found.cycles)))
    data |= dict(counters=found.counters, caveat=found.caveat) | ({} if average is None else dict(averaged=average))
    data |= {} if found.period is None else dict(period=found.period, lyapunov_exponent=found.lyapunov_exponent)
    return Answer(data, lambda: click.echo(found), found)


@verb(*FIGURES, *_TABLES)
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=LO:HI",
    help="A parameter or control, and its range. Give two for a chart of their plane.",
)
@average_option
@_starts
@click.option("--axis", type=click.Choice(["parameter", "R0"]), default="parameter", help="What the figure runs over.")
def bifurcations(problem: Any, vary: Any, average: float | None, starts: int | None, axis: Any) -> Answer:
    """Follow the equilibria and cycles over one parameter, or their bifurcations over two."""
    from ecojax.steady.chart import Chart

    if len(spans := ranges(vary)) == 2 and axis == "R0":
        raise InputError("--axis R0 goes with one --vary.")
    with _drafts_for(problem):
        found = ecojax.bifurcations(problem, spans, average=False if average is None else average, starts=starts)
    data: dict[str, object] = dict(points=list(map(_fields, found.points)), caveat=found.caveat)
    data |= {} if average is None else dict(averaged=average)
    if isinstance(found, Chart):
        data |= dict(curves=list(map(_fields, found.curves)), regions=list(map(_fields, found.regions)))
        return Answer(data, lambda: click.echo(found), found)
    branches = [
        _fields(b, "eigenvalues") | (dict(multipliers=b.eigenvalues) if found._field.is_map else {})
        for b in found.branches
    ]
    data |= dict(branches=branches, cycle_branches=list(map(_fields, found.cycle_branches)), counters=found.counters)
    plot = functools.partial(found.plot, axis=axis)
    return Answer(
        data, lambda: click.echo(found), types.SimpleNamespace(plot=plot, to_csv=found.to_csv, to_latex=found.to_latex)
    )


@verb(*FIGURES, *_TABLES)
@click.option("--burden", metavar="EXPRESSION", help="The harm per unit time. By default, the cost less the spending.")
@click.option(
    "--spending",
    metavar="EXPRESSION",
    help="The price per unit time. By default, what the controls add to the cost.",
)
@click.option(
    "--courses",
    type=click.Path(path_type=Path),
    help="Write a figure of the states under the strategies. --show and --log then apply to this.",
)
@fit_option
@click.option(
    "--chances", type=click.Path(path_type=Path), help="With --fit, draw the chance that each strategy is best."
)
def compare(
    problem: Any, courses: Path | None, drawing: Drawing, fit: Path | None, chances: Path | None, **parts: str | None
) -> Answer:
    """Optimise every subset of the controls, and rank them by cost-effectiveness."""
    from ecojax.core.entries import in_brief
    from ecojax.core.groups import by_array
    from ecojax.core.named import Named
    from ecojax.estimation.quantities import function_of

    if drawing.names and not courses:
        raise InputError("--show chooses the states that --courses draws. Add that, as in --courses states.pdf.")
    problem._groups.known("name to draw", drawing.names, [*problem.initial, *problem.bounds, "population"])
    functions: Any = {name: function_of(problem, f"--{name}", text) for name, text in parts.items() if text}
    if chances and not fit:
        raise InputError("--chances needs the uncertainty of a fit. Add --fit NAME.fit.")
    require_output("--chances", chances, FIGURES, click.get_current_context().params["force"])
    problem, saved = with_fit(problem, fit)
    found = ecojax.compare(problem, vary=saved, **functions)
    pairs = list(zip(found.strategies, found.to_pandas().to_dict("records"), strict=True))
    rows = [dict(controls=s.controls, status=s.status.name, **row) for s, row in pairs if not s.constant]
    constant = [
        dict(values={k: v[0] for k, v in s.schedule.items()}, status=s.status.name, **row)
        for s, row in pairs
        if s.constant
    ]
    trade_off = [dict(zip(("weight", "spending", "burden"), row, strict=True)) for row in found.trade_off]

    def display() -> None:
        click.echo(found)
        for row in constant:
            values = Named(row["values"])
            words = (
                f"{k} = {in_brief(values[k]) if k not in values else f'{values[k]:.5g}'}" for k in by_array(values)
            )
            click.echo(f"The best constant: {', '.join(words)}")

    # That a lesser strategy cannot meet the constraints is a finding, not a failure.
    failed = [
        s.name
        for s in found.strategies
        if not s.status.ok and (s.status != "infeasible" or s is pairs[len(rows) - 1][0])
    ]
    data: dict[str, object] = dict(strategies=rows, constant=constant[0] if constant else None, trade_off=trade_off)
    if saved is not None:
        table = found.acceptability()
        data["acceptability"] = dict(willingness=table.index.to_numpy(), chances=table.to_dict("list"))

    def plot(*_: str, **options: Any) -> "Figure":
        return found.plot(**options | (dict(log=None) if courses else {}))

    def draw_states(path: Path) -> None:
        found.plot_states(*drawing.names, **drawing.options).savefig(path)

    result = types.SimpleNamespace(plot=plot, to_csv=found.to_csv, to_latex=found.to_latex)
    failure = f"Not converged: {', '.join(failed)}." if failed else ""
    files = {courses: draw_states, chances: lambda path: found.plot_acceptability().savefig(path)}
    return Answer(data, display, result, failure, {path: write for path, write in files.items() if path})
