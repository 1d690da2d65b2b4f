"""Contraception of age-structured vermin (Yi and Liu 2025): system (1.1), cost (3.1).

The paper gives no function and no number. Those here are illustrative, in years, and not field data.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, Scalar

from ecojax.core.age_model import AgeModel, Ages
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.papers.paper import Paper, Scenario


class Vermin(AgeModel):
    states = ("ce", "c0")
    controls = ("u",)

    max_age: float = 2
    k1: float = 0.01
    k2: float = 2
    h1: float = 1
    h2: float = 3
    omega: float = 0.5
    mu0: float = 0.5
    mu1: float = 2
    beta0: float = 90
    m0: float = 0.6
    b0: float = 0.9
    b_half: float = 0.5
    p0: float = 200

    def mortality(self, a: Ages, t: Scalar, x: Named, u: Named) -> ArrayLike:
        return mu(self, a) + m(self, a, x.c0)

    def fertility(self, a: Ages, t: Scalar, x: Named, u: Named) -> ArrayLike:
        return beta(self, a) * (1 - b(self, x.c0)) * self.omega

    def initial_density(self, a: Ages) -> ArrayLike:
        return initial_profile(self, a)

    def target_density(self, a: Ages) -> ArrayLike:
        return target(self, a)

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        eaten = self.k1 * x.ce * x.population
        return dict(ce=u.u - eaten - self.h1 * x.ce, c0=self.k2 * x.ce - self.h2 * x.c0)


def mu(p: Any, a: Any) -> Any:
    """Natural mortality, infinite at the maximum age as the paper requires."""
    return p.mu0 + p.mu1 / (p.max_age - a)


def beta(p: Any, a: Any) -> Any:
    """Natural fertility."""
    return p.beta0 * a**2 * jnp.exp(-a) * (1 - a / p.max_age)


def m(p: Any, a: Any, c0: Any) -> Any:
    """Mortality from the sterilant."""
    return p.m0 * c0 / (1 + c0) * (1 - a / (2 * p.max_age))


def b(p: Any, c0: Any) -> Any:
    """The fraction made sterile."""
    return p.b0 * c0 / (p.b_half + c0)


def initial_profile(p: Any, a: Any) -> Any:
    return p.p0 * jnp.exp(-a) * (1 - a / p.max_age) ** 2


def target(p: Any, a: Any) -> Any:
    return 0.2 * initial_profile(p, a)


def _burden(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.population


def _running_cost(t: Any, x: Any, u: Any, p: Any) -> Any:
    return p.sigma2 * x.ce + p.sigma3 * u.u**2 / 2


def _terminal_cost(t: Any, x: Any, p: Any) -> Any:
    return p.sigma1 / 2 * x.integral((x.density - target(p, x.ages)) ** 2)


def _problem() -> Problem:
    return Problem(
        Vermin(),
        initial=dict(ce=0, c0=0),
        horizon=3,
        bounds=dict(u=(0, 4)),
        running_cost=_running_cost,
        burden=_burden,
        terminal_cost=_terminal_cost,
        spending=_running_cost,
        weights=dict(sigma1=0.01, sigma2=0.1, sigma3=0.1),
    )


PAPER = Paper(
    citation="X. Yi and R. Liu (2025). An age-dependent hybrid system for optimal contraception control of "
    "vermin. AIMS Mathematics 10(2), 2619-2633. doi:10.3934/math.2025122.",
    meanings=dict(
        ce="sterilant in the environment",
        c0="sterilant in an individual",
        u="rate at which sterilant is put out",
        max_age="the maximum age",
        k1="loss of sterilant to the population",
        k2="uptake by an individual",
        h1="decay in the environment",
        h2="clearance from an individual",
        omega="the female fraction",
        mu0="mortality at every age",
        mu1="mortality of old age",
        beta0="scale of fertility",
        m0="greatest mortality from the sterilant",
        b0="greatest fraction made sterile",
        b_half="sterilant that gives half of that",
        p0="initial density of newborns",
        sigma1="weight of the distance from the target profile",
        sigma2="weight of sterilant in the environment",
        sigma3="weight of putting sterilant out",
    ),
    scenarios={"rodents": Scenario("Contraception of age-structured rodents", "every function and number", _problem)},
)
