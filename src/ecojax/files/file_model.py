"""The model of a model file."""

import equinox as eqx
from jaxtyping import ArrayLike, Scalar

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.values import Written
from ecojax.expressions.formula import Formula
from ecojax.expressions.tree import AT, Call, nodes_in


class FileModel(Model, Written):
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

    @property
    def _reads_history_of_definitions(self) -> bool:
        formulas = self.equations, self.new_infections
        trees = [tree for one in formulas for tree in (*dict(one.trees).values(), *one.definitions.values())]  # type: ignore[arg-type]
        calls = [node for tree in trees for node in nodes_in(tree) if isinstance(node, Call)]
        earlier = [call.arguments[1] for call in calls if call.function == AT]
        return any(call.function == "<" and call.arguments[0] in earlier for call in calls)

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        return self.equations(t, x, u, self.parameters)

    def infections(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        return self.new_infections(t, x, u, self.parameters)
