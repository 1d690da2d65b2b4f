"""Writing out the reproduction of a paper."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ecojax.core.errors import require_known
from ecojax.core.storage import new_file, require_empty
from ecojax.papers.index import PAPERS, scenario
from ecojax.reports import page, studies
from ecojax.reports.study import Study
from ecojax.verification.verify import verify

_CAVEAT = (
    "Recomputed from the paper's equations, captions and text. Its printed figures were not seen, so no likeness to "
    "them is claimed. Where the paper leaves a value open, the scenario's assumption is used."
)


def reproduce(paper: str, folder: Path, formats: Sequence[str], overwrite: bool) -> tuple[list[Path], pd.DataFrame]:
    """The files written, and the table of claims."""
    require_known("paper", [paper], PAPERS)
    require_empty(folder, overwrite)
    study = Study()
    getattr(studies, paper)(study)
    # The last scenario has the most species present, so that the most formulas apply to it.
    problem = scenario(f"{paper}/{list(PAPERS[paper].scenarios)[-1]}")
    for verdict in verify(problem, consequence=False).claims:
        study.claims.append(
            (
                f"The printed {verdict.kind} {verdict.name}",
                f"residual {verdict.residual:.0e} {verdict.note}".strip(),
                verdict.holds,
            )
        )
    claims = pd.DataFrame(study.claims, columns=["claim", "computed", "holds"]).set_index("claim")
    tables, written = {"claims": claims, **study.tables}, []

    for name, (drawing, _) in study.figures.items():
        for kind in formats:
            written.append(folder / f"{name}.{kind}")
            with new_file(written[-1], overwrite) as scratch:
                drawing.savefig(scratch)
    assumed = dict.fromkeys(s.assumed for s in PAPERS[paper].scenarios.values() if s.assumed)
    sections = {
        "Source": [
            page.text(PAPERS[paper].citation),
            page.text(f"{_CAVEAT} Assumed: {'; '.join(assumed) or 'nothing'}."),
        ],
        **{name.capitalize(): [page.frame(table)] for name, table in tables.items()},
        "Figures": [page.figure(*figure) for figure in study.figures.values()],
    }
    texts = {f"{name}.csv": table.to_csv() for name, table in tables.items()} | {
        "index.html": page.render(paper, sections)
    }
    for name, content in texts.items():
        written.append(folder / name)
        with new_file(written[-1], overwrite) as scratch:
            scratch.write_text(content, encoding="utf-8", newline="")
    return written, claims
