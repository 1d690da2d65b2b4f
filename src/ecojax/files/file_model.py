"""The model of a model file."""

from typing import Any

import equinox as eqx

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.expressions.formula import Formula


class FileModel(Model):
    _self_contained = True
    parameters: Named
    states: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    controls: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    equations: Formula = eqx.field(static=True)
    new_infections: Formula = eqx.field(static=True)
    definitions: Formula = eqx.field(static=True)

    @property
    def _defined(self) -> tuple[str, ...]:
        return tuple(self.definitions.definitions)

    @property
    def _looks_back(self) -> bool:
        return self.equations._looks_back or self.new_infections._looks_back

    def rates(self, t: Any, x: Any, u: Any) -> dict[str, Any]:
        return self.equations(t, x, u, self.parameters)

    def infections(self, t: Any, x: Any, u: Any) -> dict[str, Any]:
        return self.new_infections(t, x, u, self.parameters)
