"""The `x` of a final constraint, which also gives the states at earlier times."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from ecojax.core.named import Named
from ecojax.core.values import as_number


class FinalStates(Named):
    """The states at the end: `x.prey` is the final value, and `x(7).prey` that at time 7, before any pulse then."""

    __slots__ = ("_final", "_recall")
    _final: Named
    _recall: Callable[[ArrayLike], Named]

    def __init__(self, final: Named, recall: Callable[[ArrayLike], Named]) -> None:
        super().__init__(final)
        object.__setattr__(self, "_final", final)
        object.__setattr__(self, "_recall", recall)

    def __getitem__(self, name: str) -> Any:
        return self._final[name]

    def __call__(self, time: ArrayLike) -> Named:
        return self._recall(time)


def with_times_read(
    name: str, quantity: Callable[..., ArrayLike], t: ArrayLike, x: Named, earlier: Named, p: Named
) -> tuple[ArrayLike, list[ArrayLike]]:
    """Return a final constraint's quantity, with the states `earlier` at any other time, and the times it reads."""
    times: list[ArrayLike] = []

    def recall(time: ArrayLike) -> Named:
        times.append(as_number(f"A time in '{name}'", time))
        return earlier

    return quantity(t, FinalStates(x, recall), p), times
