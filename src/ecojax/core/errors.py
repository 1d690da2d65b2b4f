"""The one exception for bad input, and the checks that raise it."""

import contextlib
import difflib
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

from ecojax.core.options import option


class InputError(ValueError):
    """Input that ecojax refuses. The message names the cause and, where there is one, the remedy."""


class UnknownNameError(InputError, AttributeError, KeyError):
    """A name that does not exist, whether it was asked for as an attribute or as a key."""

    __str__ = ValueError.__str__


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a "did you mean" for a misspelt name, or else the names to choose from."""
    known = list(known)
    close = [k for k in known if k.lower() == name.lower()] or difflib.get_close_matches(name, known, n=1)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not known:
        return "There are none."
    return f"Choose from: {', '.join(known[:40])}{', ...' if len(known) > 40 else ''}."


def unknown_name(kind: str, name: str, known: Iterable[str]) -> UnknownNameError:
    return UnknownNameError(f"Unknown {kind} '{name}'. {suggestion(str(name), known)}")


def require_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)


def require_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        expected = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{option(name)} must be a whole number {expected}, not {value!r}.")
    return int(value)


def require_between(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{option(name)} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        joint = ", " if str(error).startswith(("at character", "[")) else ": "
        raise InputError(f"{place}{joint}{error}") from None
