"""Results that are tables."""

import os
from typing import Any

from ecojax.core.storage import new_file

_LATEX = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
}


def as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


class Tabular:
    def to_pandas(self) -> Any:
        raise NotImplementedError

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table as CSV."""
        with new_file(path, overwrite) as scratch:
            self.to_pandas().reset_index().map(as_text).rename(columns=as_text).to_csv(scratch, index=False)

    def to_latex(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table as a LaTeX tabular."""

        def line(cells: Any) -> str:
            texts = ("" if cell != cell else f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
            return " & ".join(text.translate(str.maketrans(_LATEX)) for text in texts) + r" \\"

        table = self.to_pandas().reset_index()
        columns = "".join("r" if kind.kind in "fi" else "l" for kind in table.dtypes)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            line(table.columns),
            r"\hline",
            *map(line, table.values),
            r"\end{tabular}",
        ]
        with new_file(path, overwrite) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")


def as_table(frame: Any) -> str:
    return frame.to_string(float_format=lambda value: f"{value:.7g}", na_rep="")
