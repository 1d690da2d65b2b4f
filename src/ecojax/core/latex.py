"""Users' text as LaTeX that any engine can set with no package."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_SPECIAL = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "|": r"\textbar{}"},
}
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon
phi chi psi omega A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma T Upsilon Phi X Psi Omega"""
_SIGNS = {"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "∂": "partial", "−": "-", "′": "'"}
_SYMBOLS = dict(zip("αβγδεζηθικλμνξοπρςστυφχψωΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _GREEK.split(), strict=True)) | _SIGNS


def _in_math(character: str) -> str:
    # This takes off accents, and gives variants such as ϕ and µ their plain letter.
    plain = unicodedata.normalize("NFKD", character)[0]
    name = _SYMBOLS.get(character, _SYMBOLS.get(plain))
    script = {"<sub>": "_", "<super>": "^"}.get(unicodedata.decomposition(character).partition(" ")[0])
    if name is None and not (script and plain.isascii() and plain.isdigit()):
        return character
    symbol = plain if name is None else "\\" * (len(name) > 1) + name
    return rf"\ensuremath{{{{}}{script}{{{symbol}}}}}" if script else rf"\ensuremath{{{symbol}}}"


def with_symbols(latex: str) -> str:
    """Spell out Greek letters, mathematical signs and raised or lowered digits, which text fonts lack."""
    return re.sub(r"[^\x00-\x7f]", lambda found: _in_math(found[0]), latex)


def as_latex(text: str) -> str:
    return with_symbols(re.sub("-(?=-)", "-{}", text.translate(str.maketrans(_SPECIAL))))


def latex_table(columns: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a LaTeX tabular, from cells that are LaTeX already."""
    head = [" & ".join(headers) + r" \\", r"\hline"] if headers else []
    body = (" & ".join(row) + r" \\" for row in rows)
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *head, *body, r"\end{tabular}", ""])
