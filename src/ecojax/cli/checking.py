"""The commands verify and derive."""

import dataclasses
import types
from typing import Any

import click

import ecojax
from ecojax.cli.frame import Answer, verb
from ecojax.core.errors import InputError


@verb()
@click.option(
    "--corrected", is_flag=True, help="For a built-in paper, check the corrected system, not the printed one."
)
@click.option("--seed", type=int, default=0, show_default=True, help="Of the random points.")
def verify(problem: Any, corrected: bool, seed: int) -> Answer:
    """Check hand-derived costate equations, jumps, control laws and equilibria."""
    from ecojax.papers.index import CLAIMS

    claims = problem.claims
    if corrected:
        claims = next((paper.CORRECTED for paper in CLAIMS.values() if paper.PRINTED is claims), None)
        if claims is None:
            raise InputError("--corrected applies to the built-in papers. For a model file see ecojax derive.")
    found = ecojax.verify(problem, claims, seed=seed)

    def display() -> None:
        click.echo(found)
        click.echo("--json gives a witness point for each claim.")

    return Answer(dataclasses.asdict(found), display, found, "" if found.holds else "Not every claim holds.")


@verb(".tex", ".toml")
def derive(problem: Any) -> Answer:
    """Print the Hamiltonian, costate equations, jumps, control laws and R0: as text, as claims and as LaTeX."""
    from ecojax.verification.write_up import WriteUp

    written = WriteUp(problem)
    files = types.SimpleNamespace(
        to_latex=lambda path: path.write_text(written.latex(), encoding="utf-8"),
        to_toml=lambda path: path.write_text(written.claims(), encoding="utf-8"),
    )

    def display() -> None:
        click.echo(f"{written.text()}\n# To paste into the model file\n{written.claims()}")
        click.echo(f"% LaTeX, with amsmath\n{written.latex()}")

    return Answer(written.data(), display, files)
