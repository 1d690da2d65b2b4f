"""Probability distributions as people write them, such as `lognormal(log(10), 1)`."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.core.errors import InputError, require_known
from ecojax.core.groups import Index
from ecojax.core.named import Named
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import Vocabulary, parse
from ecojax.expressions.tree import Tree, whole_over

_ARGUMENTS = dict(
    normal="mean, sd", lognormal="mean of the log, its sd", uniform="lower, upper", gamma="shape, rate", beta="a, b"
)


class Distribution(NamedTuple):
    """One of the known kinds, with its two arguments as formulas in the parameters."""

    kind: str
    first: Formula
    second: Formula

    def arguments(self, p: Named) -> Sequence[Array]:
        return [jnp.asarray(formula(p), dtype=float) for formula in (self.first, self.second)]

    def is_sound(self, p: Named, may_be_certain: bool = False) -> bool:
        a, b = (np.asarray(formula(p), dtype=float) for formula in (self.first, self.second))
        spread = dict(normal=b, lognormal=b, uniform=b - a).get(self.kind)
        is_possible = (a > 0) & (b > 0) if spread is None else (spread > 0) | (may_be_certain & (spread == 0))
        return bool(np.all(is_possible & np.isfinite(a + b)))

    def mean(self, p: Named) -> Array:
        a, b = self.arguments(p)
        means = dict(normal=lambda: a, lognormal=lambda: jnp.exp(a + b**2 / 2), uniform=lambda: (a + b) / 2)
        return (means | dict(gamma=lambda: a / b, beta=lambda: a / (a + b)))[self.kind]()

    def sample(self, key: Array, p: Named, shape: tuple[int, ...]) -> Array:
        """Return random values, with derivatives in the arguments."""
        a, b = self.arguments(p)
        match self.kind:
            case "normal" | "lognormal":
                values = a + b * jax.random.normal(key, shape)
                return jnp.exp(values) if self.kind == "lognormal" else values
            case "uniform":
                return a + (b - a) * jax.random.uniform(key, shape)
            case "gamma":
                return jax.random.gamma(key, a, shape) / b
        return jax.random.beta(key, a, b, shape)

    def from_normals(self, normals: np.ndarray, p: Named) -> np.ndarray:
        """Return the values that have the same quantiles as these values of a standard normal."""
        a, b = (np.asarray(formula(p), dtype=float) for formula in (self.first, self.second))
        if self.kind in ("normal", "lognormal"):
            return np.exp(a + b * normals) if self.kind == "lognormal" else a + b * normals
        from scipy import special

        shares = special.ndtr(normals)
        if self.kind == "uniform":
            return np.asarray(a + (b - a) * shares)
        return np.asarray(
            special.gammaincinv(a, shares) / b if self.kind == "gamma" else special.betaincinv(a, b, shares)
        )

    def support(self, p: Named) -> tuple[ArrayLike, ArrayLike]:
        """Return the least and the greatest value that it allows."""
        a, b = self.arguments(p)
        supports = dict(normal=(-jnp.inf, jnp.inf), uniform=(a, b), beta=(0.0, 1.0))
        return supports.get(self.kind, (0.0, jnp.inf))  # type: ignore[return-value]

    def log_density(self, value: Array, p: Named) -> Array:
        from jax.scipy import stats

        a, b = self.arguments(p)
        match self.kind:
            case "normal":
                return stats.norm.logpdf(value, a, b)
            case "lognormal":
                return stats.norm.logpdf(jnp.log(value), a, b) - jnp.log(value)
            case "uniform":
                return stats.uniform.logpdf(value, a, b - a)
            case "gamma":
                return stats.gamma.logpdf(value, a, scale=1 / b)
        return stats.beta.logpdf(value, a, b)


def parse_distribution(
    text: str, vocabulary: Vocabulary, definitions: Mapping[str, Tree], over: Sequence[Index] = ()
) -> Distribution:
    """Read a distribution, whose arguments may run `over` some indices."""
    if not (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)):
        raise InputError(f"expected a distribution, such as lognormal(0, 1), not '{text}'.")
    require_known("distribution", [call[1]], _ARGUMENTS)
    inside, depth, commas = call[2], 0, []
    for place, letter in enumerate(inside):
        depth += (letter in "([") - (letter in ")]")
        commas += [place] * (letter == "," and not depth)
    if len(commas) != 1:
        raise InputError(f"{call[1]} takes two arguments: {_ARGUMENTS[call[1]]}.")
    first, second = (
        whole_over(tuple(over), parse(part, vocabulary, over))
        for part in (inside[: commas[0]], inside[commas[0] + 1 :])
    )
    return Distribution(call[1], Formula(first, definitions), Formula(second, definitions))
