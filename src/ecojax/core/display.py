"""Showing problems and results in a notebook."""

from collections.abc import Callable

renderers: list[Callable[[object], str | None]] = []


class Displayed:
    """A mixin that shows an object as HTML. `ecojax/__init__.py` adds the renderer, which is on a higher floor."""

    def _repr_html_(self) -> str | None:
        return renderers[0](self)
