"""Showing problems and results in a notebook."""

from collections.abc import Callable

renderers: list[Callable[[object], str | None]] = []


class Displayed:
    """The package adds the renderer, since what can write the HTML is far above this floor."""

    def _repr_html_(self) -> str | None:
        return renderers[0](self)
