"""The commands list, new, simulate and solve."""

import importlib.resources
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import ecojax
from ecojax.cli import show
from ecojax.cli.figures import FIGURES
from ecojax.cli.frame import Answer, assignments, finish, json_option, main, numbers, verb
from ecojax.cli.noise import path_options, paths_answer
from ecojax.core.errors import InputError
from ecojax.core.storage import new_file

_stiff = click.option(
    "--stiff/--not-stiff", default=None, help="Use an implicit solver, or not. By default ecojax chooses."
)


@main.command("list")
@json_option
def list_scenarios(as_json: bool) -> None:
    """List the built-in scenarios."""
    from ecojax.papers.index import PAPERS, SCENARIOS

    rows = [
        dict(name=name, summary=s.summary, assumed=s.assumed, citation=PAPERS[name.split("/")[0]].citation)
        for name, s in SCENARIOS.items()
    ]
    cells = [(row["name"], row["summary"], row["assumed"] or "nothing") for row in rows]
    finish(
        Answer(dict(scenarios=rows), lambda: show.table(["scenario", "what it is", "assumed"], cells)),
        as_json,
    )


@main.command()
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def new(file: Path, as_json: bool) -> None:
    """Write a commented model file to start from. It never overwrites."""
    with new_file(file) as scratch:
        scratch.write_bytes(importlib.resources.files("ecojax.files").joinpath("starter.toml").read_bytes())
    finish(
        Answer(dict(files=[str(file)]), lambda: click.echo(f"Wrote {file}. Next: ecojax solve {file}")),
        as_json,
    )


def _snapped_to_bounds(result: Any) -> dict[str, Any]:
    """The controls. An interior-point method leaves one a hair's breadth from its bound."""
    import numpy as np

    from ecojax.core.readings import known_bounds

    found = dict(result.controls.items())
    for name, *bounds in zip(found, *known_bounds(result.problem), strict=True):
        for bound in bounds if np.isfinite(bounds).all() else ():
            found[name] = np.where(np.abs(found[name] - bound) < 1e-9 * np.ptp(bounds), bound, found[name])
    return found


def _course_answer(result: Any, note: str = "", **more: Any) -> Answer:
    peaks = result.peaks

    def display() -> None:
        click.echo(f"{result}\n{note}".strip())
        show.curves(result.time, {**result.states, **_snapped_to_bounds(result)}, peaks)

    status = result.status
    data = dict(status=status.name, message=status.message, cost=result.cost) | more
    data.update(time=result.time, states=result.states, controls=result.controls, peaks=peaks)
    if result.problem.pulses:
        data.update(pulses=vars(result.pulses))
    if isinstance(result.problem.model, ecojax.AgeModel):
        data.update(ages=result.ages, density=result.density)
    return Answer(data, display, result, "" if status.ok else f"{status}: {status.message}")


@verb(*FIGURES, ".csv")
@click.option(
    "--controls",
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="A time column and one for each control, as solve --out x.csv writes. Each value holds until the next row.",
)
@_stiff
@path_options
@click.option("--tolerance", type=float, help="With noise, the relative error allowed in a mean.  [default: 0.001]")
@click.option("--below", multiple=True, metavar="STATE=LEVEL", help="With noise, find the chance of falling so far.")
def simulate(problem: Any, controls: Path | None, below: Sequence[str], **options: Any) -> Answer:
    """Simulate with each control as near 0 as its bounds allow, or as --set or --controls."""
    levels = {k: numbers(f"--below {k}", v) for k, v in assignments("--below", below, "STATE=LEVEL").items()}
    run = ecojax.simulate(problem, controls, below=levels or None, **options)
    if problem.noise:
        return paths_answer(run)
    if not isinstance(problem.model, ecojax.AgeModel):
        return _course_answer(run)
    try:
        growth = dict(R0=ecojax.reproduction_number(problem), growth_rate=ecojax.growth_rate(problem))
    except InputError as error:
        return _course_answer(run, str(error), R0=None, growth_rate=None)
    return _course_answer(
        run, "Net reproduction number {R0:.7g}, growth rate {growth_rate:.7g}".format(**growth), **growth
    )


@verb(*FIGURES, ".csv")
@click.option("--tolerance", type=float, help="Relative error allowed in the cost.  [default: 1e-4; 1e-3 with noise]")
@click.option("--intervals", type=int, help="Solve on this grid, and do not refine it.")
@click.option("--starts", type=int, help="How many initial schedules to try.  [default: 4 or more]")
@click.option("--optimizer", type=click.Choice(["spg", "lbfgs", "newton"]), help="By default ecojax chooses.")
@click.option("--max-iterations", type=int, help="The cap for each start.  [default: 5000 to 50000]")
@_stiff
@path_options
@click.option("--cvar", type=float, metavar="LEVEL", help="With noise, such as 0.9: optimise the worst 10%.")
def solve(problem: Any, **options: Any) -> Answer:
    """Find the optimal controls."""
    from ecojax.runtime.xla import drafts

    with drafts():
        best = ecojax.solve(problem, **options)
    if problem.noise:
        return paths_answer(best, "risk", "baseline_cost", "worse_than_baseline", "chosen")
    keys: tuple[str, ...] = (
        *("baseline_cost", "running_cost", "terminal_cost", "error", "violation", "horizon", "multipliers"),
        *("iterations", "start_costs", "optima", "switching_times", "switching_function", "costates"),
        *("slopes", "control_error"),
    )
    keys += ("chosen",) * bool(problem.choose) + ("relaxed_cost",) * bool(problem.on_off)
    return _course_answer(best, **{key: getattr(best, key) for key in keys})
