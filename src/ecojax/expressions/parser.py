"""From the text of an expression to a tree, against a whitelist."""

import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, NoReturn

from ecojax.core.characters import HALF_WIDTH
from ecojax.core.errors import InputError, suggestion
from ecojax.core.groups import SUBSCRIPTS, Groups, Index, entry_name, shape_of, subscripts_in
from ecojax.expressions.tree import (
    AT,
    COMPARISONS,
    FUNCTIONS,
    INTEGRAL,
    REDUCTIONS,
    SYNONYMS,
    Call,
    Entry,
    Reduction,
    Subscript,
    Tree,
    constant,
    free_indices,
    names_in,
)

MAX_LENGTH = 20_000
MAX_NESTING = 40
MOST_TERMS = 20_000_000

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
_SUBSCRIPTS = re.compile(rf"\s*{SUBSCRIPTS}")
_SHIFTED = re.compile(rf"({NAME.pattern})\s*(?:([-+−–])\s*([0-9]{{1,9}}))?")
_FILE = re.compile(r"(?i)\.(csv|tsv|txt|xlsx?|dat)\s*$")
_HINTS = {"=": "To compare, write ==.", ".": "A decimal point needs a digit beside it.", "%": "Write 5% as 0.05."}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def normal(name: str) -> str:
    """One spelling for look-alikes, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


class Vocabulary(NamedTuple):
    """What an expression may name. Those that are `varying` may also be written as `S(t)`.

    If it `recalls`, they may be read at another time too, as `S(t - tau)`; and `at_fixed_times` as `S(7)`.
    `age` is the name of the age, if the model has one.
    """

    names: Collection[str] = ()
    varying: Collection[str] = ()
    groups: Groups = Groups()
    recalls: bool = False
    at_fixed_times: bool = False
    age: str = ""


class _Parser:
    def __init__(self, text: str, vocabulary: Vocabulary, running: Sequence[Index] | None) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression is longer than {MAX_LENGTH} characters. Use [definitions].")
        self.text, self.varying, self.groups = text.translate(HALF_WIDTH), vocabulary.varying, vocabulary.groups
        self.recalled = vocabulary.varying if vocabulary.recalls else ()
        self.at_fixed_times, self.age = vocabulary.at_fixed_times, vocabulary.age
        self.names = {normal(name): name for name in vocabulary.names}
        self.indices = {normal(name): index for name, index in self.groups.indices.items()}
        self.running = list(self.indices.values() if running is None else running)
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
                if (
                    letter == "."
                    and not self.text[place - 1 : place].isspace()
                    and self.text[place + 1 : place + 2].isalpha()
                ):
                    hint = (
                        f'To read a table, write {{ file = "{self.text.strip()}" }}.'
                        if _FILE.search(self.text)
                        else "A name has no dot."
                    )
                self.refuse(place, f"{letter!r} cannot stand here. {hint}")
            kind, text = str(match.lastgroup), match.group()
            if kind == "power":
                yield _Token("symbol", "^", place)
                kind, text = "number", normal(text)
            if kind != "space":
                yield _Token(kind, _SPELLINGS.get(text, text), place)
            place = match.end()
            # A label such as 75+ is no expression.
            if self.names.get(normal(text)) in self.groups.arrays and (inside := _SUBSCRIPTS.match(self.text, place)):
                yield _Token("subscripts", f"[{inside[1]}]", inside.start(1))
                place = inside.end()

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
        for index, number in itertools.permutations(sides, 2):
            if isinstance(index, Index) and isinstance(number, float) and f"{number:g}" in index.labels:
                position = index.position(f"{number:g}") + 1
                if not 1 <= number <= index.size:
                    self.refuse(place, f"an index alone is its position. That of the label '{number:g}' is {position}.")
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
        if token.text in REDUCTIONS and self.indices and (opener := self.take("(")):
            return self.reduction(token, opener)
        if token.text == "integral" and self.age and (opener := self.take("(")):
            return self.integral(opener)
        if token.text == "density" and self.age and self.next.text == "(":
            self.refuse(self.next.place, "write density alone. It is read at the present age and time.")
        return self.name(token)

    def integral(self, opener: _Token) -> Tree:
        is_named = normal(self.next.text) == normal(self.age)
        self.position += is_named
        if not (is_named and self.take(",")):
            self.refuse(self.next.place, f"integral takes the age first, as in integral({self.age}, density).")
        body = self.condition()
        self.close(opener)
        return Call(INTEGRAL, (self.age, body))

    def reduction(self, token: _Token, opener: _Token) -> Tree:
        index = self.indices.get(normal(self.next.text))
        self.position += index is not None
        if index is None or not self.take(","):
            first = next(iter(self.indices))
            self.refuse(self.next.place, f"{token.text} takes an index first, as in {token.text}({first}, x[{first}]).")
        self.running.append(index)
        body = self.condition()
        self.running.pop()
        self.close(opener)
        terms = math.prod(shape_of({index, *free_indices(body)}))
        if terms > MOST_TERMS:
            self.refuse(
                token.place, f"this has {terms} terms in all, and the limit is {MOST_TERMS}. Use [definitions]."
            )
        return Reduction(token.text, index, body)

    def in_scope(self, index: Index, place: int) -> Index:
        if index not in self.running:
            self.refuse(
                place, f"the index '{index.name}' is neither on the left nor summed. Write sum({index.name}, ...)."
            )
        return index

    def subscript(self, text: str, over: Index, place: int) -> Subscript:
        shifted = _SHIFTED.fullmatch(text)
        if text in over.labels or not (shifted and (index := self.indices.get(normal(shifted[1])))):
            try:
                return Subscript(None, over.position(text))
            except InputError as error:
                self.refuse(place, f"{error} A subscript is a label, an index, or an index plus or minus a number.")
        if index.root != over.root:
            self.refuse(
                place, f"the index '{index.name}' runs over other groups than '{over.name}', which belongs here."
            )
        return Subscript(self.in_scope(index, place), int(shifted[3] or 0) * (1 if shifted[2] == "+" else -1))

    def entry(self, name: str, token: _Token) -> Tree:
        over, given = self.groups.arrays[name], self.next
        declared = entry_name(name, (index.name for index in over))
        if given.kind != "subscripts":
            if given.text == "[":
                self.refuse(given.place, "a subscript must be closed, and cannot hold another.")
            self.refuse(token.place, f"'{name}' is an array over groups. Write {declared}, or name a group.")
        self.position += 1
        texts = subscripts_in(given.text[1:-1])
        if len(texts) != len(over):
            self.refuse(given.place, f"'{name}' takes {len(over)} subscript{'s' * (len(over) > 1)}, as in {declared}.")
        return Entry(name, over, tuple(self.subscript(*pair, given.place) for pair in zip(texts, over, strict=True)))

    def time_of(self, name: str, opener: _Token) -> Tree:
        """With no `t`, as in `x(1 - x)`, it is likelier a product that lacks its sign."""
        time = self.sum()
        if self.next.text == ",":
            self.refuse(self.next.place, f"'{name}' takes one argument, a time, as in {name}(t - tau).")
        self.close(opener)
        if "t" not in names_in(time) and not self.at_fixed_times:
            is_product = bool(set(names_in(time)) & set(self.varying))
            hint = (
                f"For a product write {name}*(...)." if is_product else "Only a final constraint can read a fixed time."
            )
            self.refuse(opener.place, f"a delay is written {name}(t - lag). {hint}")
        return time

    def name(self, token: _Token) -> Tree:
        name = self.names.get(normal(token.text))
        if name is not None:
            tree = self.entry(name, token) if name in self.groups.arrays else name
            if name in self.varying and [t.text for t in self.tokens[self.position : self.position + 3]] == [*"(t)"]:
                self.position += 3
            elif name in self.recalled and (opener := self.take("(")):
                tree = Call(AT, (tree, self.time_of(name, opener)))
            if self.indices and self.next.text == "[" and name not in self.groups.arrays:
                self.refuse(self.next.place, f"'{name}' is one number, so it takes no subscript.")
            return tree
        if index := self.indices.get(normal(token.text)):
            return self.in_scope(index, token.place)
        if holder := next((index for index in self.indices.values() if token.text in index.labels), None):
            position = holder.position(token.text) + 1
            self.refuse(
                token.place, f"a label stands only in a subscript. The position of '{token.text}' is {position}."
            )
        if token.text in REDUCTIONS and self.next.text == "(":
            self.refuse(
                token.place, f"{token.text} runs over an index, and there is none. Declare one under [indices]."
            )
        if token.text in ("pi", "π"):
            return math.pi
        if SYNONYMS.get(token.text, token.text) in FUNCTIONS:
            self.refuse(token.place, f"'{token.text}' is a function. Write {token.text}(...).")
        if self.next.text == "(":
            self.refuse(token.place, f"unknown function '{token.text}'. {suggestion(token.text, FUNCTIONS)}")
        hint = suggestion(token.text, self.names.values())
        if token.text == "e":
            hint = "For the exponential write exp(...)."
        elif token.text == "not":
            hint = "Reverse the comparison instead: for not x < 2 write x >= 2."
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

    def why_adjacent(self, before: _Token, token: _Token) -> str:
        """A missing * is suggested only where nothing else can be meant."""
        if before.kind == token.kind == "number":
            return "two numbers stand side by side. Write a number with no spaces, and an operator between two."
        if token.kind == "name" and normal(token.text) not in (*self.names, *self.indices, *FUNCTIONS, "pi", "π"):
            return f"unknown name '{token.text}', with no operator before it."
        if before.kind in ("name", "subscripts") and token.text in _CLOSERS:
            name = self.tokens[self.position - 1 - (before.kind == "subscripts")].text
            rest = (later.text for later in self.tokens[self.position + 1 :])
            inside = list(itertools.takewhile(lambda text: text not in (*_CLOSERS, *_CLOSERS.values()), rest))
            is_short = self.tokens[min(self.position + len(inside) + 1, len(self.tokens) - 1)].text not in _CLOSERS
            if (
                (is_short and len(inside) <= 1)
                or "," in inside
                or inside[:1] == ["t"]
                or (len(inside) == 2 and inside[0] == "-" and is_short)
            ):
                return _no_arguments(name, self.names.get(normal(name)) in self.varying, token.text)
        return f"a * is missing. Write {before.text}*{token.text}."

    def finish(self) -> None:
        token, before = self.next, self.tokens[self.position - 1]
        if token.text == ",":
            self.refuse(token.place, "a comma cannot stand here. Decimals take a point, as in 0.5.")
        if token.text in ("if", "else"):
            self.refuse(token.place, "write a conditional as if(condition, then, otherwise).")
        if token.kind in ("number", "name") or token.text in _CLOSERS:
            self.refuse(token.place, self.why_adjacent(before, token))
        if token.kind != "end":
            hint = "Remove it, or open it earlier." if token.text in ")]}" else "A comparison goes in brackets."
            self.refuse(token.place, f"'{token.text}' cannot stand here. {hint}")


def _no_arguments(name: str, varies: bool, opener: str) -> str:
    if opener != "(":
        return f"'{name}' has no groups, so it takes no subscript. Groups are declared under [indices]."
    if varies:
        return f"'{name}' is read at the present time only, as {name} or {name}(t), and takes no other argument here."
    return (
        f"'{name}' is a constant, not a function. For one that varies in time, write a definition in t, or give it "
        "{ times = [...], values = [...] }."
    )


def parse(text: str, vocabulary: Vocabulary | None = None, running: Sequence[Index] = ()) -> Tree:
    """The tree of an expression, in which the `running` indices need no sum."""
    parser = _Parser(text, vocabulary or Vocabulary(), running)
    tree = parser.sum()
    parser.finish()
    return tree


def parse_condition(text: str, vocabulary: Vocabulary) -> Tree:
    """Comparisons, which may be joined by `and` and `or`."""
    parser = _Parser(text, vocabulary, ())
    tree = parser.condition()
    parser.finish()
    return tree


def parse_relation(text: str, vocabulary: Vocabulary) -> tuple[list[Tree], list[str]]:
    """The sides of a chain such as `a <= b <= c`, and the relations between them. Any index may be free."""
    parser = _Parser(text, vocabulary, None)
    chain = parser.chain()
    parser.finish()
    return chain
