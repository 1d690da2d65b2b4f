"""From the text of an expression to a tree, against a whitelist."""

import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple, NoReturn

from ecojax.core.characters import HALF_WIDTH
from ecojax.core.errors import InputError, suggestion
from ecojax.expressions.tree import COMPARISONS, FUNCTIONS, SYNONYMS, Call, Tree, constant

MAX_LENGTH = 20_000
MAX_NESTING = 40

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*")
_SPELLINGS = {
    **dict.fromkeys(["**", ".^", "ˆ"], "^"),
    **dict.fromkeys([".*", "·", "⋅", "∙", "•", "×", "∗"], "*"),
    **dict.fromkeys(["./", "÷", "∕", "⁄"], "/"),
    **dict.fromkeys(["−", "–", "—", "‐", "‑"], "-"),
    **{"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "&&": "and", "&": "and", "||": "or", "|": "or"},
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SYMBOLS = sorted([*_SPELLINGS, *COMPARISONS, *"+-*/^,()[]{}"], key=len, reverse=True)
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b]+|\.\.\.|;\s*\Z)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<power>⁻?[{_SUPERSCRIPTS}]+)"
    rf"|(?P<symbol>{'|'.join(map(re.escape, _SYMBOLS))})"
    rf"|(?P<name>{NAME.pattern})"
)
_HINTS = {"=": "To compare, write ==.", ".": "Put a digit after a decimal point.", "%": "Write 5% as 0.05."}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def normal(name: str) -> str:
    """One spelling for look-alikes, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


class _Parser:
    def __init__(self, text: str, names: Collection[str], varying: Collection[str]) -> None:
        self.text, self.varying = text.translate(HALF_WIDTH), varying
        self.names = {normal(name): name for name in names}
        self.tokens = [*self.scan(), _Token("end", "", len(text))]
        self.position = self.depth = 0

    def refuse(self, place: int, message: str) -> NoReturn:
        begin = max(self.text.rfind("\n", 0, place) + 1, place - 60)
        line = self.text[begin : place + 30].split("\n")[0].replace("\t", " ")
        shown = "".join(letter if letter.isprintable() else " " for letter in line)
        raise InputError(f"at character {place + 1}: {message}\n    {shown}\n    {' ' * (place - begin)}^")

    def scan(self) -> Iterator[_Token]:
        place = 0
        while place < len(self.text):
            match = _TOKEN.match(self.text, place)
            if match is None:
                letter = self.text[place]
                hint = _HINTS.get(letter, "An expression holds numbers, names, + - * / ^ and functions.")
                self.refuse(place, f"{letter!r} cannot stand here. {hint}")
            kind, text = str(match.lastgroup), match.group()
            if kind == "power":
                yield _Token("symbol", "^", place)
                kind, text = "number", normal(text)
            if kind != "space":
                yield _Token(kind, _SPELLINGS.get(text, text), place)
            place = match.end()

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self, *texts: str) -> _Token | None:
        if self.next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def apply(self, function: str, arguments: list[Tree], place: int) -> Tree:
        if not all(isinstance(argument, float) for argument in arguments):
            return Call(function, tuple(arguments))
        value = constant(function, tuple(arguments))  # type: ignore[arg-type]
        if math.isnan(value):
            self.refuse(place, "this is undefined or too large for a number.")
        return value

    def joined(self, function: str, parts: list[Tree], place: int) -> Tree:
        return parts[0] if len(parts) == 1 else self.apply(function, parts, place)

    def condition(self) -> Tree:
        place = self.next.place
        options = [[self.comparison()]]
        while word := self.take("and", "or"):
            options += [[]] * (word.text == "or")
            options[-1].append(self.comparison())
        return self.joined("or", [self.joined("and", option, place) for option in options], place)

    def chain(self) -> tuple[list[Tree], list[str]]:
        sides, relations = [self.sum()], []
        while relation := self.take(*COMPARISONS):
            relations.append(relation.text)
            sides.append(self.sum())
        return sides, relations

    def comparison(self) -> Tree:
        place = self.next.place
        sides, relations = self.chain()
        links = [self.apply(r, list(pair), place) for r, pair in zip(relations, itertools.pairwise(sides), strict=True)]
        return self.joined("and", links or sides, place)

    def sum(self) -> Tree:
        place, terms = self.next.place, [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign.text == "+" else self.apply("negate", [term], place))
        return self.joined("+", terms, place)

    def product(self) -> Tree:
        place = self.next.place
        factors: dict[str, list[Tree]] = {"*": [self.signed()], "/": []}
        while operation := self.take("*", "/"):
            factors[operation.text].append(self.signed())
            if operation.text == "/" and factors["/"][-1] == 0:
                self.refuse(operation.place, "this divides by zero.")
        above = self.joined("*", factors["*"], place)
        return self.apply("/", [above, self.joined("*", factors["/"], place)], place) if factors["/"] else above

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.refuse(self.next.place, f"this is nested more than {MAX_NESTING} deep. Use [definitions].")
        if sign := self.take("+", "-"):
            tree = self.signed()
            tree = tree if sign.text == "+" else self.apply("negate", [tree], sign.place)
        else:
            tree = self.atom()
            if power := self.take("^"):
                tree = self.apply("^", [tree, self.signed()], power.place)
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        token = self.next
        if opener := self.take(*_CLOSERS):
            tree = self.condition()
            self.close(opener)
            return tree
        if token.kind not in ("number", "name"):
            found = f"'{token.text}'" if token.text else "the end"
            self.refuse(token.place, f"expected a number, a name or a bracket, but found {found}.")
        self.position += 1
        if token.kind == "number":
            return self.apply("+", [float(token.text.replace("−", "-"))], token.place)
        function = SYNONYMS.get(token.text, token.text)
        if function in FUNCTIONS and (opener := self.take("(")):
            return self.call(function, token, opener)
        return self.name(token)

    def name(self, token: _Token) -> Tree:
        name = self.names.get(normal(token.text))
        if name in self.varying and [t.text for t in self.tokens[self.position : self.position + 3]] == [
            "(",
            "t",
            ")",
        ]:
            self.position += 3
        if name is not None:
            return name
        if token.text in ("pi", "π"):
            return math.pi
        if SYNONYMS.get(token.text, token.text) in FUNCTIONS:
            self.refuse(token.place, f"'{token.text}' is a function. Write {token.text}(...).")
        if self.next.text == "(":
            self.refuse(token.place, f"unknown function '{token.text}'. {suggestion(token.text, FUNCTIONS)}")
        hint = suggestion(token.text, self.names.values())
        if token.text == "e":
            hint = "For the exponential write exp(...)."
        elif not hint.startswith("Did") and all(letter in self.names for letter in token.text):
            hint = f"Did you mean {'*'.join(token.text)}?"
        self.refuse(token.place, f"unknown name '{token.text}'. {hint}")

    def call(self, function: str, token: _Token, opener: _Token) -> Tree:
        arguments = [self.condition()]
        while self.take(","):
            arguments.append(self.condition())
        self.close(opener)
        least, most = FUNCTIONS[function]
        if not least <= len(arguments) <= most:
            expected = f"{least} argument{'s' * (least > 1)}{' or more' * (most > least)}"
            hint = " Decimals take a point, not a comma." * (len(arguments) > most)
            self.refuse(token.place, f"{token.text} takes {expected}, not {len(arguments)}.{hint}")
        return self.apply(function, arguments, token.place)

    def close(self, opener: _Token) -> None:
        if not self.take(_CLOSERS[opener.text]):
            if self.next.kind == "end":
                self.refuse(opener.place, f"this bracket is never closed. Add '{_CLOSERS[opener.text]}'.")
            self.finish()

    def finish(self) -> None:
        token, before = self.next, self.tokens[self.position - 1]
        if token.text == ",":
            self.refuse(token.place, "a comma cannot stand here. Decimals take a point, as in 0.5.")
        if token.text in ("if", "else"):
            self.refuse(token.place, "write a conditional as if(condition, then, otherwise).")
        if token.kind in ("number", "name") or token.text in _CLOSERS:
            self.refuse(token.place, f"a * is missing. Write {before.text}*{token.text}.")
        if token.kind != "end":
            hint = "Remove it, or open it earlier." if token.text in ")]}" else "A comparison goes in brackets."
            self.refuse(token.place, f"'{token.text}' cannot stand here. {hint}")


def _parser(text: str, names: Collection[str], varying: Collection[str]) -> _Parser:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters. Use [definitions].")
    return _Parser(text, names, varying)


def parse(text: str, names: Collection[str] = (), varying: Collection[str] = ()) -> Tree:
    """The tree of an expression in `names`. Those in `varying` may also be written as `S(t)`."""
    parser = _parser(text, names, varying)
    tree = parser.sum()
    parser.finish()
    return tree


def parse_relation(text: str, names: Collection[str], varying: Collection[str]) -> tuple[list[Tree], list[str]]:
    """The sides of a chain such as `a <= b <= c`, and the relations between them."""
    parser = _parser(text, names, varying)
    chain = parser.chain()
    parser.finish()
    return chain
