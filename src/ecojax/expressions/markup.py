"""Pieces of typeset mathematics, in LaTeX and in MathML at once."""

import dataclasses
import html
from collections.abc import Iterable, Sequence

from ecojax.core.latex import as_latex, with_symbols
from ecojax.plots.notation import GREEK, Symbol, symbol_of

# In points, at a type size of 10.
_LETTER, _CAPITAL, _SMALLER = 5.4, 8.0, 0.78
_SIGNS = {
    **{"-": ("-", "−"), "<=": (r"\le", "≤"), ">=": (r"\ge", "≥"), "==": ("=", "="), "*": (r"\times", "×")},
    **{"sum": (r"\sum", "∑"), "prod": (r"\prod", "∏"), "partial": (r"\partial", "∂"), "inf": (r"\infty", "∞")},
    "int": (r"\int", "∫"),
}


@dataclasses.dataclass(frozen=True)
class Math:
    """`width` is an estimate. If a line begins with a piece that `is_a_factor`, it needs a sign."""

    latex: str = ""
    mathml: str = ""
    width: float = 0.0
    is_a_factor: bool = False

    def __add__(self, other: "Math") -> "Math":
        gap = " " * bool(self.latex and other.latex)
        return Math(
            self.latex + gap + other.latex, self.mathml + other.mathml, self.width + other.width, self.is_a_factor
        )

    @property
    def row(self) -> str:
        return f"<mrow>{self.mathml}</mrow>"


THIN_SPACE = Math(r"\,", '<mspace width="0.17em"></mspace>', 1.7)


def together(pieces: Iterable[Math], between: Math | None = None) -> Math:
    first, *rest = list(pieces) or [Math()]
    return sum(((between or Math()) + piece for piece in rest), first)


def _width(text: str) -> float:
    return sum(_CAPITAL if letter.isupper() or letter in "mw" else _LETTER for letter in text)


def sign(text: str, width: float = 12.5) -> Math:
    latex, shown = _SIGNS.get(text, (text, text))
    return Math(latex, f'<mo stretchy="false">{html.escape(shown)}</mo>', width)


def words(text: str) -> Math:
    return Math(
        rf"\text{{{as_latex(text)}}}", f"<mtext>{html.escape(text).replace(' ', '&nbsp;')}</mtext>", _width(text)
    )


def upright(name: str) -> Math:
    """The name of a function."""
    return Math(rf"\operatorname{{{name}}}", f'<mi mathvariant="normal">{name}</mi>', _width(name) + 2)


def number(value: float) -> Math:
    digits, _, exponent = f"{value:.6g}".partition("e")
    plain = sign(digits, 10) if digits == "inf" else Math(digits, f"<mn>{digits}</mn>", _width(digits))
    if not exponent:
        return plain
    power = scripts(number(10), above=number(int(exponent)))
    return power if digits == "1" else plain + sign("*") + power


def scripts(base: Math, below: Math | None = None, above: Math | None = None) -> Math:
    given = {mark: part for mark, part in (("_", below), ("^", above)) if part}
    tag = "m" + "sub" * ("_" in given) + "sup" * ("^" in given)
    return Math(
        base.latex + "".join(f"{mark}{{{part.latex}}}" for mark, part in given.items()),
        f"<{tag}>{base.row}{''.join(part.row for part in given.values())}</{tag}>" if given else base.mathml,
        base.width + _SMALLER * max((part.width for part in given.values()), default=0),
    )


def _symbol(own: Symbol, more: Sequence[Math], lowered: bool) -> Math:
    shown = html.escape(GREEK.get(own.head, own.head))
    is_italic_word = own.is_word and not (lowered and len(own.head) > 2)
    tag = '<mi style="font-style: italic">' if is_italic_word else "<mi>"
    mathml = f"<mn>{shown}</mn>" if shown.isdecimal() else f"{tag}{shown}</mi>"
    head = Math(with_symbols(Symbol(own.head).tex(lowered)), mathml, _width(shown) + 0.6)
    below = [*(_symbol(part, (), True) for part in own.subscripts), *more]
    return scripts(head, together(below, sign(",", 3)) if below else None)


def symbol(name: str, subscripts: Sequence[Math] = (), lowered: bool = False) -> Math:
    return _symbol(symbol_of(name), subscripts, lowered)


def fraction(above: Math, below: Math) -> Math:
    latex = rf"\frac{{{above.latex}}}{{{below.latex}}}"
    return Math(latex, f"<mfrac>{above.row}{below.row}</mfrac>", max(above.width, below.width) + 3)


def root(inside: Math) -> Math:
    return Math(rf"\sqrt{{{inside.latex}}}", f"<msqrt>{inside.mathml}</msqrt>", inside.width + 10)


def fenced(pieces: Sequence[Math], left: str = "(", right: str = ")") -> list[Math]:
    """Brackets that stretch cannot span lines, so several pieces get fixed ones."""
    shown = [
        {r"\lfloor": "⌊", r"\rfloor": "⌋", r"\lceil": "⌈", r"\rceil": "⌉"}.get(side, side) for side in (left, right)
    ]
    if len(pieces) > 1:
        opening, closing = sign(shown[0]).mathml, sign(shown[1]).mathml
        return [
            Math(rf"\Bigl{left}", opening, 6) + pieces[0],
            *pieces[1:-1],
            pieces[-1] + Math(rf"\Bigr{right}", closing, 6),
        ]
    (inside,) = pieces
    is_tall = any(command in inside.latex for command in (r"\frac", r"\sum", r"\prod", r"\begin", r"\sqrt"))
    latex = rf"\left{left} {inside.latex} \right{right}" if is_tall else f"{left} {inside.latex} {right}"
    stretch = f'<mo stretchy="{str(is_tall).lower()}">'
    mathml = f"<mrow>{stretch}{shown[0]}</mo>{inside.mathml}{stretch}{shown[1]}</mo></mrow>"
    return [Math(latex, mathml, inside.width + (17 if is_tall else 8))]


def grid(rows: Sequence[Sequence[Math]], environment: str) -> Math:
    """A "pmatrix", or "cases"."""
    body = r" \\ ".join(" & ".join(cell.latex for cell in row) for row in rows)
    style, opening, closing = (' style="text-align: left"', "{", "") if environment == "cases" else ("", "(", ")")
    cells = "".join(f"<mtr>{''.join(f'<mtd{style}>{cell.mathml}</mtd>' for cell in row)}</mtr>" for row in rows)
    return Math(
        rf"\begin{{{environment}}} {body} \end{{{environment}}}",
        f"<mrow><mo>{opening}</mo><mtable>{cells}</mtable><mo>{closing}</mo></mrow>",
        10 + sum(10 + max(cell.width for cell in column) for column in zip(*rows, strict=True)),
    )
