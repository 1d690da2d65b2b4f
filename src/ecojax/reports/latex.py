"""A page's blocks as files for a paper, and a document that shows them all."""

import io
from collections.abc import Mapping, Sequence

from ecojax.core.latex import as_latex, latex_table
from ecojax.expressions.markup import Math
from ecojax.expressions.typeset import latex_of
from ecojax.reports.page import Block

_ROWS_ON_A_PAGE, _LONGEST_LINE = 40, 60
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,graphicx}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\sloppy
\newcommand{\fitted}[1]{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}}
"""


def _cell(content: str | Math) -> str:
    return f"${content.latex}$" if isinstance(content, Math) else as_latex(content)


def _tables(block: Block) -> list[str]:
    """One for each page."""
    rows = block.content
    lengths = [max(len(x) if isinstance(x, str) else 0 for x in column) for column in zip(*rows, strict=True)]
    columns = "".join(r"p{0.6\linewidth}" if length > _LONGEST_LINE else "l" for length in lengths)
    return [
        latex_table(
            columns, list(map(_cell, block.label)), (list(map(_cell, row)) for row in rows[k:][:_ROWS_ON_A_PAGE])
        )
        for k in range(0, len(rows), _ROWS_ON_A_PAGE)
    ]


def latex_files(title: str, sections: Mapping[str, Sequence[Block]]) -> dict[str, bytes]:
    """By their names. The document is `report.tex`."""
    files: dict[str, bytes] = {}

    def included(name: str, source: str) -> str:
        if not name:
            return source
        files[f"{name}.tex"] = source.encode()
        return rf"\input{{{name}.tex}}"

    def written(block: Block) -> str:
        if block.kind == "figure":
            block.content.savefig(image := io.BytesIO(), format="pdf", metadata=dict(CreationDate=None))
            files[f"{block.name}.pdf"] = image.getvalue()
            picture = rf"\fitted{{\includegraphics{{{block.name}.pdf}}}}"
            return rf"\begin{{minipage}}{{\linewidth}}{picture}\\ \small {as_latex(block.label)}\end{{minipage}}"
        if block.kind == "table":
            pages = ((block.name and block.name + f"-{k + 1}" * bool(k), page) for k, page in enumerate(_tables(block)))
            return "\n\n".join(rf"\fitted{{{included(*page)}}}" for page in pages)
        if block.kind == "equations":
            return included(block.name, latex_of(block.content) + "\n")
        lines = "\\par\n".join(map(as_latex, block.content.splitlines()))
        return rf"{{\small\raggedright {lines}\par}}" if block.kind == "code" else lines

    body = [
        part for heading, blocks in sections.items() for part in (rf"\section*{{{heading}}}", *map(written, blocks))
    ]
    opening = _PREAMBLE + r"\begin{document}" + "\n" + rf"{{\Large {as_latex(title)}\par}}"
    return files | {"report.tex": "\n\n".join([opening, *body, "\\end{document}\n"]).encode()}
