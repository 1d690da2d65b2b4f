"""Limits on what a schedule may do."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
from jax.typing import ArrayLike

from ecojax.core.errors import InputError, require_known
from ecojax.core.values import Frozen, Numbers, Setting, as_setting


class Constraint(eqx.Module):
    """A limit on a quantity at every time, at the end, or summed over time.

    Args:
        kind: `"always"`, `"final"`, or `"total"` for the integral over time.
        quantity: a function `(t, x, u, p)`; for a final constraint, `(t, x, p)`, in which `x(7)` gives the states at
            time 7.
        at_least: the lower limit. A limit is a number or a function of the parameters `p`.
        at_most: the upper limit.
        equal_to: the required value, in place of the other two.
        name: what results and messages call it.
        over: the index, or indices, of a quantity that is an array. It is then limited in each group, and a limit may
            be an array too.
    """

    kind: str = eqx.field(static=True)
    quantity: Frozen
    at_least: Any
    at_most: Any
    equal_to: Any
    name: str = eqx.field(static=True)
    over: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        kind: Literal["always", "final", "total"],
        quantity: Callable[..., ArrayLike],
        *,
        at_least: Setting | Numbers | None = None,
        at_most: Setting | Numbers | None = None,
        equal_to: Setting | Numbers | None = None,
        name: str = "",
        over: str | Sequence[str] = (),
    ) -> None:
        require_known("kind of constraint", [kind], ("always", "final", "total"))
        if not callable(quantity):
            raise InputError(f"A constraint's quantity must be a function, not {quantity!r}.")
        if (equal_to is None) == (at_least is None and at_most is None):
            raise InputError("A constraint needs at_least, at_most or both; or else equal_to alone.")
        self.kind, self.quantity, self.name = kind, Frozen(quantity), name
        self.over = (over,) if isinstance(over, str) else tuple(over)
        # An array is checked by the problem, which knows the groups.
        self.at_least, self.at_most, self.equal_to = (
            limit if limit is None or (self.over and not callable(limit)) else as_setting("A constraint's limit", limit)
            for limit in (at_least, at_most, equal_to)
        )

    def _sides(self) -> list[tuple[float, Any, bool]]:
        """List each side as `(sign, limit, is_equality)`, meaning `sign * (quantity - limit) <= 0`, or `== 0`."""
        sides = [(-1.0, self.at_least, False), (1.0, self.at_most, False), (1.0, self.equal_to, True)]
        return [side for side in sides if side[1] is not None]
