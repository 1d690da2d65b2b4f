"""The commands report and reproduce."""

from collections.abc import Sequence
from pathlib import Path

import click

import ecojax
from ecojax.cli import show
from ecojax.cli.ensembles import fit_option, with_fit
from ecojax.cli.frame import (
    Answer,
    finish,
    force_option,
    json_option,
    load_target,
    main,
    on_target,
    working,
)


@main.command()
@on_target
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="report.html",
    show_default=True,
    help="The page to write.",
)
@click.option(
    "--latex", type=click.Path(path_type=Path), metavar="FOLDER", help="Also write PDF figures, and LaTeX, into this."
)
@fit_option
@force_option
def report(
    target: str, changes: Sequence[str], as_json: bool, out: Path, latex: Path | None, fit: Path | None, force: bool
) -> None:
    """Write one self-contained HTML page on a problem."""
    with working(f"report {target}"):
        problem, saved = with_fit(load_target(target, changes), fit)
        ecojax.report(problem, out, fit=saved, latex=latex, overwrite=force)
    files = [str(out)] + ([str(latex / "report.tex")] if latex else [])
    finish(Answer(dict(files=files), lambda: click.echo(f"Wrote {' and '.join(files)}")), as_json)


@main.command()
@click.argument("paper")
@click.option("--out", type=click.Path(path_type=Path), help="The folder to write.  [default: the paper's name]")
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["png", "svg", "pdf"]),
    default=["png"],
    help="Of the figures. Repeats.",
)
@json_option
@force_option
def reproduce(paper: str, out: Path | None, formats: Sequence[str], as_json: bool, force: bool) -> None:
    """Recompute a paper's figures, and test its claims."""
    with working(f"reproduce {paper}"):
        from ecojax.reports.reproduce import reproduce

        files, claims = reproduce(paper, out or Path(paper), list(dict.fromkeys(formats)), force)

    def display() -> None:
        show.table(
            ["claim", "computed", "holds"],
            ((claim, found, "yes" if holds else "no") for claim, found, holds in claims.itertuples()),
        )
        click.echo(f"Wrote {len(files)} files. Open {files[-1]}")

    finish(
        Answer(dict(files=list(map(str, files)), claims=claims.reset_index().to_dict("records")), display),
        as_json,
    )
