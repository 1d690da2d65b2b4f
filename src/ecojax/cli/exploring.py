"""The command explore."""

import sys
from collections.abc import Sequence

import click

from ecojax.cli.frame import average_option, changes_in, main, on_target, to_json, working


@main.command()
@on_target
@average_option
@click.option("--port", type=int, default=0, help="On this computer.  [default: any that is free]")
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
def explore(
    target: str, changes: Sequence[str], as_json: bool, average: float | None, port: int, no_browser: bool
) -> None:
    """Open a page on which the optimum follows sliders."""
    with working(f"explore {target}"):
        from ecojax.exploration.explore import LivePage

        page = LivePage(target, changes_in(changes), False if average is None else average, port)
    if as_json:
        click.echo(to_json(dict(url=page.url)))
    page.wait(browser=not no_browser and sys.stderr.isatty())
