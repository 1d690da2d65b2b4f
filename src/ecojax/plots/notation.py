"""A name such as `beta_hv` as the symbol that a paper would print."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_NAMES = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
GREEK = dict(zip(_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
_SPELT = {letter: name for name, letter in GREEK.items()} | {"µ": "mu", "eps": "epsilon"}
_GREEK_NAMES = "|".join(sorted([*GREEK, "eps"], key=len, reverse=True))
# As in x1, beta2, betaH and βh.
_RUN_TOGETHER = re.compile(rf"([A-Za-z])([0-9]+)|({_GREEK_NAMES})([0-9A-Z]\w*)|([α-ωΑ-Ωµ])(\w+)")


class Symbol(NamedTuple):
    """`head` is a letter, the name of a Greek one, a number or a word."""

    head: str
    subscripts: tuple["Symbol", ...] = ()

    @property
    def is_word(self) -> bool:
        return not (self.head in GREEK or re.fullmatch("[A-Za-z]|[0-9]+", self.head))

    def tex(self, lowered: bool = False) -> str:
        if not self.is_word:
            head = "\\" * (self.head in GREEK) + self.head
        else:
            font = "text" if not self.head.isascii() else "mathrm" if lowered and len(self.head) > 2 else "mathit"
            word = re.sub(r"\W", " ", self.head).replace("_", r"\_")
            head = f"\\{font}{{{word}}}"
        return head + f"_{{{','.join(part.tex(True) for part in self.subscripts)}}}" * bool(self.subscripts)


def symbol_of(name: str) -> Symbol:
    parts = name.split("_")
    if not all(parts):
        return Symbol(name)
    if together := _RUN_TOGETHER.fullmatch(parts[0]):
        parts[:1] = filter(None, together.groups())
    head, rest = Symbol(_SPELT.get(parts[0], parts[0])), parts[1:]
    if not rest or (head.is_word and (len(rest) > 1 or (len(rest[0]) > 2 and not rest[0].isdecimal()))):
        return Symbol(name) if rest else head
    # The costate of S_h is lambda_S_h.
    if not (rest[0].isdecimal() or (inner := symbol_of("_".join(rest))).is_word) and rest[0][0].isupper():
        return Symbol(head.head, (inner,))
    return Symbol(head.head, tuple(Symbol(_SPELT.get(part, part)) for part in rest))


def lookalikes(names: Iterable[str]) -> list[str]:
    """A sentence for each set of names that share a symbol, such as beta1 and beta_1."""
    sharing: dict[Symbol, list[str]] = {}
    for name in dict.fromkeys(names):
        sharing.setdefault(symbol_of(name), []).append(name)
    return [
        f"Beware: {' and '.join(alike)} are typeset alike. Rename one before you use these formulas."
        for alike in sharing.values()
        if len(alike) > 1
    ]
