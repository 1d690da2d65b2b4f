"""A seasonal pest and its predator (Rebelo, Rosa and Silva 2022): system (3.1)."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, Scalar

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.papers.paper import Paper, Scenario


class SeasonalPest(Model):
    """The defaults are those of Table 1."""

    states = ("S", "I", "Z")
    controls = ("u", "g")

    r0: float = 2.1
    per: float = 0.3
    eta: float = 1
    K: float = 50
    alpha: float = 0.3
    a: float = 0.21
    eps1: float = 1
    b: float = 0.5
    sigma: float = 0.15
    eps2: float = 1.25
    ell: float = 0.5
    m: float = 0.3
    n: float = 0.15
    mu: float = 0.21
    delta: float = 0.11
    eps3: float = 0.01
    beta: float = 0.04

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        room = 1 - (x.S + self.eta * x.I) / self.K
        infection = self.alpha * x.S * x.I
        healthy_eaten = self.beta * x.S * x.Z / (self.a + x.S)
        infected_eaten = self.b * x.I * x.Z
        feeding = self.ell * healthy_eaten + (self.m - self.n) * infected_eaten + u.g * x.Z * room
        return dict(
            S=growth_rate(self, t) * x.S * room - infection - healthy_eaten - self.eps1 * u.u * x.S,
            I=infection - infected_eaten - x.I * (self.sigma + self.eps2 * u.u),
            Z=feeding - x.Z * (self.mu + self.delta * x.Z + self.eps3 * u.u),
        )

    def infections(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        return dict(I=self.alpha * x.S * x.I)


def growth_rate(p: Any, t: Any) -> Any:
    return p.r0 * (1 + p.per * jnp.cos(jnp.pi * t / 2 + jnp.pi))


def _burden(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.S + x.I


def _running_cost(t: Any, x: Any, u: Any, p: Any) -> Any:
    return p.k1 * x.I + p.k2 * x.S + p.k3 * u.u**2 + p.k4 * u.g**2


def _problem(**changes: float) -> Problem:
    return Problem(
        SeasonalPest(),
        initial=dict(S=9.73862, I=4.87921, Z=5.54317),
        horizon=9,
        bounds=dict(u=(0, 0.8), g=(0, 0.8)),
        running_cost=_running_cost,
        burden=_burden,
        weights=dict(k1=1, k2=1, k3=0.05, k4=0.15),
    ).replace(**changes)


PAPER = Paper(
    citation="P. Rebelo, S. Rosa and C. M. Silva (2022). Modelling optimal pest control of non-autonomous "
    "predator-prey interaction.",
    meanings=dict(
        S="susceptible pest",
        I="infected pest",
        Z="predator",
        u="pesticide",
        g="extra food for the predator",
        r0="mean growth rate of the pest",
        per="strength of the seasons",
        eta="crowding by an infected pest, relative to a susceptible one",
        K="carrying capacity",
        alpha="force of infection",
        a="half-saturation constant",
        eps1="effect of pesticide on susceptible pest",
        b="capture rate of infected pest",
        sigma="death rate of infected pest",
        eps2="effect of pesticide on infected pest",
        ell="conversion of susceptible pest",
        m="conversion of infected pest",
        n="harm to the predator from infected pest",
        mu="death rate of the predator",
        delta="crowding among predators",
        eps3="effect of pesticide on the predator",
        beta="capture rate of susceptible pest",
        k1="weight of infected pest",
        k2="weight of susceptible pest",
        k3="weight of pesticide",
        k4="weight of extra food",
    ),
    scenarios={
        "autonomous": Scenario("Pest control without seasons", "", functools.partial(_problem, per=0)),
        "seasonal": Scenario("Seasonal pest control", "", _problem),
        "pesticide-only": Scenario("Seasonal pest control by pesticide alone", "", functools.partial(_problem, g=0)),
        "food-only": Scenario("Seasonal pest control by extra food alone", "", functools.partial(_problem, u=0)),
    },
)
