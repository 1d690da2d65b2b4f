"""An option's name as the user would write it: an argument in Python, or a flag of the command that is running."""

import contextlib
import contextvars
from collections.abc import Callable, Collection, Iterator
from typing import Literal

_flags: contextvars.ContextVar[Callable[[], Collection[str]] | None] = contextvars.ContextVar("flags", default=None)


@contextlib.contextmanager
def in_a_command(flags: Callable[[], Collection[str]]) -> Iterator[None]:
    """Word all messages for the command line. `flags` returns those that the command has."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def either(python: str, command: str = "") -> str:
    """Return the wording for Python, or the one for the command line if a command is running."""
    return python if _flags.get() is None else command


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def is_offered(name: str) -> bool:
    """Return false if a command is running that has no flag for this option."""
    return (flags := _flags.get()) is None or _flag(name) in flags()


def option(name: str, value: str | Literal[True] | None = None) -> str:
    """Return `starts` or `--starts`; and with a value, `stiff=True` or `--stiff`."""
    python = name if value is None else f"{name}={value!r}"
    return (
        either(python, f"{_flag(name)} {value}" if isinstance(value, str) else _flag(name))
        if is_offered(name)
        else python
    )
