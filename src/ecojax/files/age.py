"""The `[age]` of a model file."""

from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Scalar

from ecojax.core.age_model import AgeModel, Ages
from ecojax.core.errors import InputError
from ecojax.core.named import Named
from ecojax.expressions.formula import Formula
from ecojax.expressions.tree import AGES
from ecojax.files.entries import Entries, table
from ecojax.files.file_model import FileModel

_NEEDED = dict(
    max="the greatest age",
    density="the individuals for each unit of age at the start",
    mortality="the deaths for each head and unit of time",
    fertility="the births for each head and unit of time",
)


class FileAgeModel(FileModel, AgeModel):
    """`age_lines` has a formula for each line of `[age]` that is an expression."""

    age_name: str = eqx.field(static=True)
    age_lines: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def _line(self, key: str, a: Ages, *arguments: Any) -> ArrayLike:
        return dict(self.age_lines)[key](Named({AGES: a}), *arguments, self.parameters)

    @property
    def _max_age(self) -> ArrayLike:
        return dict(self.age_lines)["max"](self.parameters)

    @property
    def _extents(self) -> set[str]:
        return dict(self.age_lines)["max"].inputs

    @property
    def _looks_back(self) -> bool:
        return super()._looks_back or any(formula._looks_back for _, formula in self.age_lines)

    def mortality(self, a: Ages, t: Scalar, x: Named, u: Named) -> ArrayLike:
        return self._line("mortality", a, t, x, u)

    def fertility(self, a: Ages, t: Scalar, x: Named, u: Named) -> ArrayLike:
        return self._line("fertility", a, t, x, u)

    def initial_density(self, a: Ages) -> ArrayLike:
        return self._line("density", a)

    def target_density(self, a: Ages) -> ArrayLike | None:
        return self._line("target", a) if "target" in dict(self.age_lines) else None


def read_age(document: dict[str, Any], entries: Entries) -> dict[str, Any]:
    """Return the fields that a `FileAgeModel` has beyond those of a `FileModel`."""
    given = table(document, "age", ("name", *_NEEDED, "target", "cells"))
    for key in (key for key in _NEEDED if key not in given):
        raise InputError(f"[age] needs a line {key} = ..., for {_NEEDED[key]}.")

    def formula(key: str) -> Formula:
        without = () if key in ("mortality", "fertility") else ("states", "controls", "t")
        return entries.formula(place := f"[age] {key}", entries.tree(place, given[key]), without, by_age=key != "max")

    lines = {key: formula(key) for key in (*_NEEDED, "target") if key in given}
    for name in sorted(lines["max"].inputs & entries.timed):
        raise InputError(f"[age] max cannot depend on '{name}', which varies in time.")
    cells = {key: given[key] for key in given.keys() & {"cells"}}
    return dict(age_name=entries.age, age_lines=tuple(lines.items()), **cells)
