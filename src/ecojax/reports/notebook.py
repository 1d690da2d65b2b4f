"""Problems and results as a notebook shows them."""

import contextlib
from collections.abc import Iterator

from ecojax.core.errors import InputError
from ecojax.core.problem import Problem, title_of
from ecojax.core.tabular import Tabular
from ecojax.core.values import is_traced
from ecojax.ensembles.robust import RobustSolution
from ecojax.reports import statement
from ecojax.reports.page import Block, fragment, frame, table, text
from ecojax.simulation.noisy.paths import Paths
from ecojax.simulation.trajectory import AbstractCourse
from ecojax.verification.verify import Verification


def verdicts(found: Verification) -> Iterator[Block]:
    yield text(repr(found).split("\n  ")[0].replace("\n", " ") + f" {found.consequence}")
    rows = [(f"{v.kind} {v.name}", v.holds, f"{v.residual:.0e}", v.note) for v in found.claims]
    yield table(["claim", "holds", "residual", "note"], rows, "claims")
    if right := [verdict.correct for verdict in found.claims if verdict.correct]:
        yield text("The right equations:")
        yield Block("code", "\n\n".join(right))


def _blocks(thing: object) -> Iterator[Block]:
    if isinstance(thing, Problem) and not is_traced(thing):
        yield text(title_of(thing))
        with contextlib.suppress(InputError):
            yield from statement.equations(thing)
        yield from statement.values(thing, {})
    elif isinstance(thing, AbstractCourse | RobustSolution | Paths):
        if rows := thing._rows():
            yield table([], rows)
    elif isinstance(thing, Verification):
        yield from verdicts(thing)
    elif isinstance(thing, Tabular):
        yield from (text(part) if isinstance(part, str) else frame(part) for part in thing._parts())


def html_of(thing: object) -> str | None:
    """With None, a notebook shows the plain text."""
    blocks = list(_blocks(thing))
    # MathJax would take a user's dollar signs for mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{fragment(blocks)}</div>' if blocks else None
