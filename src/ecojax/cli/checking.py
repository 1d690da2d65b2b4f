"""The commands verify and derive."""

import dataclasses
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
    """Check hand-derived costate equations, control laws and equilibria."""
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


@verb()
def derive(problem: Any) -> Answer:
    """Print the Hamiltonian, costate equations and control laws, as text and LaTeX."""
    import sympy

    from ecojax.verification.symbolic import Algebra, text

    lines = Algebra(problem, problem.claims.costates if problem.claims else None).conditions()
    texts = {left: text(right) for left, _, right in lines}
    latex = (
        "\\begin{align}\n"
        + " \\\\\n".join(f"  {left} &= {sympy.latex(right)}" for _, left, right in lines)
        + "\n\\end{align}"
    )

    def display() -> None:
        click.echo("\n".join(f"{left} = {right}" for left, right in texts.items()))
        click.echo(f"\nThe controls {problem.sense} H: clip each law to its bounds.")
        if any(left.startswith("dH/d") for left in texts):
            click.echo("Where dH/du is given, u makes it zero or else rests on a bound.")
        for number, constraint in enumerate(problem.constraints, start=1):
            click.echo(f"nu_{number} is the multiplier of: {constraint.name}")
        click.echo(f"\n{latex}")

    return Answer(dict(equations=texts, latex=latex), display)
