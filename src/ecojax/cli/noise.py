"""The command policy, and what simulate and solve show of many paths."""

from collections.abc import Callable
from typing import Any

import click

import ecojax
from ecojax.cli import show
from ecojax.cli.figures import FIGURES
from ecojax.cli.frame import Answer, verb

_SAMPLE_PATHS = 10


def path_options(command: Callable[..., Answer]) -> Callable[..., Answer]:
    paths = click.option("--paths", type=int, help="With noise, how many paths to judge by.  [default: 10000]")
    return paths(click.option("--seed", type=int, help="The random seed of the paths.  [default: 0]")(command))


def paths_answer(result: Any, *keys: str) -> Answer:
    """Answer with the statistics of some `Paths`, and with these further attributes."""
    from ecojax.simulation.noisy.paths import QUANTILES

    def display() -> None:
        click.echo(result)
        controls = {name: values for name, values in result._tables()[""].items() if name not in result.states}
        show.curves(result.time, {**result.states, **controls}, {})

    status, quantiles = result.status, {word: result.quantile(share) for word, share in QUANTILES.items()}
    keys = ("cost", "standard_error", *keys, "paths", "error", "time", "states", "sd", "peaks")
    data = dict(status=status.name, message=status.message) | {key: getattr(result, key) for key in keys}
    data.update(controls={name: result._tables()[""][name] for name in result.controls}, quantiles=quantiles)
    data.update(samples={name: values[:_SAMPLE_PATHS] for name, values in vars(result.samples).items()})
    data.update(below={name: fall._asdict() for name, fall in vars(result.below).items()})
    return Answer(data, display, result, "" if status.ok else f"{status}: {status.message}")


@verb(*FIGURES, ".csv")
@path_options
@click.option("--tolerance", type=float, default=1e-3, show_default=True, help="Relative error allowed in the cost.")
@click.option("--method", type=click.Choice(["grid", "network"]), help="By default a grid, for up to three states.")
def policy(problem: Any, **options: Any) -> Answer:
    """Find the best rule, which sets the controls from the states. White noise is in Ito's sense."""
    from ecojax.runtime.xla import drafts

    with drafts():
        rule = ecojax.policy(problem, **options)
    return paths_answer(rule, "schedule_cost", "gain", "gain_error", "initial_controls", "method")
