"""The split of a problem's cost into burden and spending."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.analysis.terms import additive_terms
from ecojax.core.errors import InputError
from ecojax.core.named import Named, stack
from ecojax.core.past import held_at
from ecojax.core.values import Frozen


def _idle_but(u: Named, p: Named, kept: Collection[str]) -> Named:
    return held_at(u, {name: p[f"idle {name}"] for name in u if name not in kept})


@dataclasses.dataclass(frozen=True)
class Accounts:
    """The parts of the objective. Equal parts make equal functions, so nothing compiles twice.

    For the same reason all choices are numbers in `p`: "spent terms" mark the terms that are spending, and
    "trading off" swaps the cost for a weighted sum of burden and spending. Part 0 is the running cost, and the others
    are the pulses' costs.

    Attributes:
        sudden: for each pulse, those of its controls that no rate reads.
    """

    running: Frozen | None
    terminal: Frozen | None
    sign: float
    own_burden: Frozen | None
    own_spending: Frozen | None
    pulse_costs: tuple[Frozen | None, ...] = ()
    sudden: tuple[frozenset[str], ...] = ()

    @property
    def missing(self) -> list[str]:
        """The parts that must come from the cost."""
        return [name for name, own in dict(burden=self.own_burden, spending=self.own_spending).items() if not own]

    def cost(self, part: int, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        cost = (self.running, *self.pulse_costs)[part]
        return jnp.asarray(self.sign * cost(t, x, u, p) if cost else 0.0, dtype=float)

    def _changes_to(self, part: int, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        def terms(controls: Named) -> Array:
            return stack(additive_terms(lambda controls: self.cost(part, t, x, controls, p), controls))

        return terms(u) - terms(_idle_but(u, p, ())) if self.missing else jnp.zeros(0)

    def changes(self, t: ArrayLike, x: Named, u: Named, p: Named) -> list[Array]:
        """For each part, what the controls add to each of its terms that holds one."""
        return [self._changes_to(part, t, x, u, p) for part in range(1 + len(self.pulse_costs))]

    def _spent(self, part: int, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        return jnp.sum(jnp.where(p[f"spent terms {part}"] > 0, self._changes_to(part, t, x, u, p), 0))

    def _own(self, function: Frozen, part: int, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        """What it owes to a control that only pulses read is summed over them, and the rest is integrated."""
        if not part:
            return function(t, x, _idle_but(u, p, set(u).difference(*self.sudden)), p)
        return function(t, x, _idle_but(u, p, self.sudden[part - 1]), p) - function(t, x, _idle_but(u, p, ()), p)

    def spending(self, part: int, *point: Any) -> Array:
        return self._own(self.own_spending, part, *point) if self.own_spending else self._spent(part, *point)

    def burden(self, part: int, *point: Any) -> Array:
        # The user's own spending may be in other units than the cost, so it is never subtracted.
        if self.own_burden:
            return self._own(self.own_burden, part, *point)
        return self.cost(part, *point) - self._spent(part, *point)

    def objective(self, part: int, t: ArrayLike, x: Named, u: Named, p: Named) -> Array:
        point = part, t, x, u, p
        traded = p["burden weight"] * self.burden(*point) + p["spending weight"] * self.spending(*point)
        return (1 - p["trading off"]) * self.cost(*point) + p["trading off"] * traded

    def ending(self, _: int, t: ArrayLike, x: Named, p: Named) -> ArrayLike:
        share = 1 - p["trading off"] * (1 - p["burden weight"] * (self.own_burden is None))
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
                "The controls raise a term of the cost at some points and lower it at others, so it is "
                f"neither spending nor burden. Give {' and '.join(self.missing)}: in Python, under [problem] in a "
                f"model file, or as {' and '.join(f'--{name}' for name in self.missing)} on the command line."
            )
        return ~np.where(mixed, rest_falls, falls)


@dataclasses.dataclass(frozen=True)
class Part:
    """A method of the accounts, equal to the same method of equal accounts. Bound methods are not."""

    accounts: Accounts
    name: str
    number: int = 0

    def __call__(self, *arguments: Any) -> Array:
        return getattr(self.accounts, self.name)(self.number, *arguments)
