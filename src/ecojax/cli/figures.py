"""The options that shape a command's figure."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import click

from ecojax.core.errors import InputError

FIGURES = (".png", ".svg", ".pdf")
_Command = TypeVar("_Command", bound=Callable[..., Any])
_OPTIONS = dict(
    show=click.option("--show", multiple=True, metavar="NAME,...", help="Draw only these."),
    log=click.option(
        "--log", multiple=True, metavar="all|none|NAME,...", help="Log axes. By default, where they are needed."
    ),
    size=click.option("--size", metavar="WIDTHxHEIGHT", help="Of the figure, in inches."),
)


def items_in(texts: Iterable[str]) -> list[str]:
    """Split at the commas that no bracket encloses."""
    items: list[str] = []
    for piece in (piece for text in texts for piece in text.split(",")):
        if items and sum(map(items[-1].count, "([")) > sum(map(items[-1].count, ")]")):
            items[-1] += f",{piece}"
        else:
            items.append(piece)
    return [item.strip() for item in items]


def figure_options(*names: str) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for name in reversed(names):
            command = _OPTIONS[name](command)
        return command

    return decorate


class Drawing(NamedTuple):
    """The arguments of a result's `plot`."""

    names: list[str]
    options: dict[str, Any]

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> "Drawing":
        from ecojax.simulation.figures import as_size

        names, log, size = items_in(given.pop("show", ())), items_in(given.pop("log", ())), given.pop("size", None)
        options: dict[str, Any] = dict(log=dict(all=True, none=False).get(",".join(log), log)) if log else {}
        if size is not None:
            if not (sides := re.fullmatch(r"(\d+\.?\d*) ?[x×X] ?(\d+\.?\d*)", size)):
                raise InputError(f"--size takes a width and a height in inches, such as 7x4, not '{size}'.")
            options["size"] = as_size((float(sides[1]), float(sides[2])))
        return cls(names, options)
