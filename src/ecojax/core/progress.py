"""Telling whoever listens how far a long piece of work has come."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_listener: contextvars.ContextVar[Callable[[str], object] | None] = contextvars.ContextVar("listener", default=None)
_stages: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("stages", default=())


@contextlib.contextmanager
def reported_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Send the listener a line, such as "strategy 5 of 16, start 2, compiling", at each change of stage."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def stage(words: str, *numbers: object) -> Iterator[None]:
    """Report a stage of the work. `words` has a `{}` for each number; if one is traced, nothing is reported."""
    if (listener := _listener.get()) is None or any(hasattr(number, "aval") for number in numbers):
        yield
        return
    token = _stages.set((*_stages.get(), words.format(*numbers)))
    try:
        listener(", ".join(_stages.get()))
        yield
    finally:
        _stages.reset(token)
        listener(", ".join(_stages.get()))
