"""The split of a problem's cost into burden and spending."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.analysis.terms import additive_terms
from ecojax.core.errors import InputError
from ecojax.core.named import Named, stack
from ecojax.core.values import Frozen


@dataclasses.dataclass(frozen=True)
class Accounts:
    """The parts of the objective. Equal parts make equal functions, so nothing compiles twice.

    For the same reason all choices are numbers in `p`: "spent terms" marks the terms of the running cost that
    are spending, and "trading off" swaps the cost for burden + "spending weight" * spending.
    """

    running: Frozen | None
    terminal: Frozen | None
    sign: float
    own_burden: Frozen | None
    own_spending: Frozen | None

    @property
    def missing(self) -> list[str]:
        """The parts that must come from the cost."""
        return [name for name, own in dict(burden=self.own_burden, spending=self.own_spending).items() if not own]

    def cost(self, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        return jnp.asarray(self.sign * self.running(t, x, u, p) if self.running else 0.0, dtype=float)

    def changes(self, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        """What the controls add to each term of the running cost that holds one."""

        def terms(controls: Named) -> Array:
            return stack(additive_terms(lambda controls: self.cost(t, x, controls, p), controls))

        if not self.missing:
            return jnp.zeros(0)
        return terms(u) - terms(jax.tree.unflatten(jax.tree.structure(u), [p[f"idle {name}"] for name in u]))

    def _spent(self, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        return jnp.sum(jnp.where(p["spent terms"] > 0, self.changes(t, x, u, p), 0))

    def spending(self, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        return (self.own_spending or self._spent)(t, x, u, p)

    def burden(self, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        # The user's own spending may be in other units than the cost, so it is never subtracted.
        return self.own_burden(t, x, u, p) if self.own_burden else self.cost(t, x, u, p) - self._spent(t, x, u, p)

    def objective(self, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        traded = self.burden(t, x, u, p) + p["spending weight"] * self.spending(t, x, u, p)
        return (1 - p["trading off"]) * self.cost(t, x, u, p) + p["trading off"] * traded

    def ending(self, t: ArrayLike, x: Named, p: Named) -> ArrayLike:
        share = 1 - p["trading off"] * (self.own_burden is not None)
        return share * self.sign * self.terminal(t, x, p) if self.terminal else 0.0

    def spent_terms(self, changes: np.ndarray, tolerance: float) -> np.ndarray:
        """Which terms are spending, from rows of their `changes`: those that the controls only raise.

        Those that they only lower are burden. The rest must do one or the other when taken together.
        """

        def signs(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A state that should rest at zero may dip just below it.
            noise = tolerance * np.max(np.abs(changes), axis=0, initial=0)
            return (changes > noise).any(axis=0), (changes < -noise).any(axis=0)

        changes = np.nan_to_num(changes, posinf=0, neginf=0)
        rises, falls = signs(changes)
        mixed = rises & falls
        rest_rises, rest_falls = signs(changes[:, mixed].sum(axis=1))
        if rest_rises and rest_falls:
            raise InputError(
                "The controls raise a term of the running cost at some points and lower it at others, so it is "
                f"neither spending nor burden. Give {' and '.join(self.missing)}: in Python, under [problem] in a "
                f"model file, or as {' and '.join(f'--{name}' for name in self.missing)} on the command line."
            )
        return ~np.where(mixed, rest_falls, falls)


@dataclasses.dataclass(frozen=True)
class Part:
    """A method of the accounts, equal to the same method of equal accounts. Bound methods are not."""

    accounts: Accounts
    name: str

    def __call__(self, *arguments: Any) -> Array:
        return getattr(self.accounts, self.name)(*arguments)
