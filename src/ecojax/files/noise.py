"""The `[noise]` of a model file."""

from ecojax.core.errors import InputError, located
from ecojax.core.noise import WHITE
from ecojax.expressions.distributions import parse_distribution
from ecojax.files.entries import Entries


def read_noise(entries: Entries) -> dict[str, str]:
    found = {}
    for name, lines in entries.lines["noise"].items():
        (key, text), *others = lines.items()
        with located(place := f"[noise] {key}"):
            if others or not isinstance(text, str):
                raise InputError('give one line, with "white" or a distribution in quotes, such as "lognormal(0, 1)".')
            found[name] = text
            if text.strip() == WHITE:
                continue
            if "(" not in text:
                raise InputError(f"expected \"white\" or a distribution, such as lognormal(0, 1), not '{text}'.")
            over = entries.groups.arrays.get(name, ())
            _, *arguments = parse_distribution(text, entries.vocabulary, entries.definitions, over)
        for formula in arguments:
            entries.formula(place, formula.trees, ("states", "controls", "noise", "t"))
    return found
