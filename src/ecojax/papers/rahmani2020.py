"""Infection in both prey and predator (Rahmani Doust, Shirazian and Shamsabadi 2020), scaled."""

import functools
from typing import Any

from jaxtyping import ArrayLike, Scalar

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.papers.paper import Paper, Scenario


class TwoInfections(Model):
    """Populations are fractions of the carrying capacity; time is in units of the prey's growth."""

    states = ("s", "i", "x", "y")
    controls = ("u1", "u2")

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float
    g: float
    m: float
    n: float
    alpha: float
    delta: float

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        prey_infection = self.a * (1 - u.u1) * x.s * x.i
        predator_infection = self.e * (1 - u.u2) * x.x * x.y
        return dict(
            s=x.s * (1 - x.s - x.i) - prey_infection - self.b * x.s * x.x,
            i=prey_infection - x.i * (self.d + self.f * x.x + self.m * x.y),
            x=x.x * (self.c * x.s + self.g * x.i - self.delta) - predator_infection,
            y=predator_infection + x.y * (self.n * x.i - self.alpha),
        )

    def infections(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        return dict(i=self.a * (1 - u.u1) * x.s * x.i, y=self.e * (1 - u.u2) * x.x * x.y + self.n * x.i * x.y)

    @classmethod
    def from_dimensional(
        cls,
        *,
        gamma: float,
        K: float,
        a1: float,
        b1: float,
        c1: float,
        d1: float,
        e1: float,
        f1: float,
        g1: float,
        m1: float,
        n1: float,
        alpha1: float,
        delta1: float,
    ) -> "TwoInfections":
        """From the parameters of system (1). Divide populations by `K`, and multiply times by `gamma`.

        The paper prints d = d1/K, but d1 is a rate, so d = d1/gamma.
        """
        contacts = dict(a=a1, b=b1, c=c1, e=e1, f=f1, g=g1, m=m1, n=n1)
        scaled = {name: rate * K / gamma for name, rate in contacts.items()}
        return cls(**scaled, d=d1 / gamma, alpha=(delta1 + alpha1) / gamma, delta=delta1 / gamma)


# Table 1 (a, b, c, d, e, f, g, m, n, alpha, delta), and the start from Table 2 that goes with each row.
_ROWS = {
    "i": ((0.4, 1, 0.1, 0.5, 0.2, 0.2, 0.15, 1.5, 1.4, 0.5, 0.2), (0.5, 0.5, 0.5, 0.5)),
    "ii": ((0.4, 1, 0.5, 0.5, 0.2, 0.2, 0.15, 1.5, 1.4, 0.5, 0.4), (0.5, 0.5, 0.5, 0.5)),
    "iii": ((0.4, 1, 0.1, 0.1, 0.2, 0.2, 0.15, 1.5, 1.4, 0.8, 0.4), (0.5, 0.5, 0.5, 0.5)),
    "iv": ((0.4, 1, 0.1, 0.1, 0.2, 0.6, 0.6, 1.5, 1.4, 1, 0.2), (0.5, 0.5, 0.5, 0.2)),
    "v": ((0.4, 1, 1, 0.1, 1.2, 0.6, 0.4, 1.5, 1.4, 0.3, 0.2), (0.5, 0.2, 0.5, 0.2)),
    "vi": ((1.9, 1.2, 0.8, 0.2, 0.2, 0.2, 0.15, 1.5, 1.4, 0.3, 0.2), (0.5, 0.2, 0.5, 0.5)),
}


def _burden(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.i + x.y


def _running_cost(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.i + x.y + (p.W1 * u.u1**2 + p.W2 * u.u2**2) / 2


def _problem(row: str) -> Problem:
    parameters, start = _ROWS[row]
    return Problem(
        TwoInfections(*parameters),
        initial=dict(zip(TwoInfections.states, start, strict=True)),
        horizon=30,
        bounds=dict(u1=(0, 1), u2=(0, 1)),
        running_cost=_running_cost,
        burden=_burden,
        weights=dict(W1=1, W2=1),
    )


PAPER = Paper(
    citation="M. H. Rahmani Doust, M. Shirazian and M. Shamsabadi (2020). Application of control and optimal "
    "treatment for predator-prey model. Iranian Journal of Numerical Analysis and Optimization.",
    meanings=dict(
        s="susceptible prey",
        i="infected prey",
        x="susceptible predator",
        y="infected predator",
        u1="treatment of the prey",
        u2="treatment of the predator",
        a="infection rate among prey",
        b="predation on susceptible prey",
        c="conversion of susceptible prey",
        d="death rate of infected prey",
        e="infection rate among predators",
        f="predation on infected prey by susceptible predators",
        g="conversion of infected prey by susceptible predators",
        m="predation on infected prey by infected predators",
        n="conversion of infected prey by infected predators",
        alpha="death rate of infected predators",
        delta="death rate of susceptible predators",
        W1="weight of treating the prey",
        W2="weight of treating the predator",
    ),
    scenarios={
        row: Scenario(f"Two infections: row {row} of Table 1", "W1 = W2 = 1", functools.partial(_problem, row))
        for row in _ROWS
    },
)
