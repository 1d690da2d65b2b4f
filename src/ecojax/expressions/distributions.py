"""Probability distributions as people write them, such as `lognormal(log(10), 1)`."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike

from ecojax.core.errors import InputError, require_known
from ecojax.core.named import Named
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import Vocabulary, parse
from ecojax.expressions.tree import Tree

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

    def is_sound(self, p: Named) -> bool:
        a, b = self.arguments(p)
        needs = dict(normal=b > 0, lognormal=b > 0, uniform=a < b)
        return bool(jnp.all(needs.get(self.kind, (a > 0) & (b > 0)) & jnp.isfinite(a + b)))

    def support(self, p: Named) -> tuple[ArrayLike, ArrayLike]:
        """Return the least and the greatest value that it allows."""
        a, b = self.arguments(p)
        supports = dict(normal=(-jnp.inf, jnp.inf), uniform=(a, b), beta=(0.0, 1.0))
        return supports.get(self.kind, (0.0, jnp.inf))  # type: ignore[return-value]

    def log_density(self, value: Array, p: Named) -> Array:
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


def parse_distribution(text: str, vocabulary: Vocabulary, definitions: Mapping[str, Tree]) -> Distribution:
    if not (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)):
        raise InputError(f"expected a distribution, such as lognormal(0, 1), not '{text}'.")
    require_known("distribution", [call[1]], _ARGUMENTS)
    inside, depth, commas = call[2], 0, []
    for place, letter in enumerate(inside):
        depth += (letter in "([") - (letter in ")]")
        commas += [place] * (letter == "," and not depth)
    if len(commas) != 1:
        raise InputError(f"{call[1]} takes two arguments: {_ARGUMENTS[call[1]]}.")
    first, second = (parse(part, vocabulary) for part in (inside[: commas[0]], inside[commas[0] + 1 :]))
    return Distribution(call[1], Formula(first, definitions), Formula(second, definitions))
