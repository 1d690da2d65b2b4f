"""Infected prey and a predator with a fear effect (Qiu, Zhang and Hou 2024): system (2), cost (11)."""

from typing import Any

from jaxtyping import ArrayLike, Scalar

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.papers.paper import Paper, Scenario


class FearEffect(Model):
    """The defaults are those of the paper's first example."""

    states = ("X", "Y", "Z")
    controls = ("u", "g")

    r: float = 0.5
    f: float = 0.5
    K: float = 0.49
    lam: float = 0.6
    alpha: float = 0.7
    e1: float = 0.1
    e2: float = 0.1
    m: float = 0.5
    beta: float = 0.7
    m1: float = 0.01
    m2: float = 0.6
    mu: float = 0.4
    eps1: float = 0.1
    eps2: float = 0.1
    eps3: float = 0.1

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        room = 1 - (x.X + x.Y) / self.K
        fearful_growth = self.r / (1 + self.f * x.Z) * room
        attack = self.alpha / (1 + self.e1 * x.X + self.e2 * x.Z)
        feeding = self.m1 * attack * x.X + self.m2 * self.beta * x.Y + u.g * room
        return dict(
            X=x.X * (fearful_growth - self.lam * x.Y - attack * x.Z - self.eps1 * u.u),
            Y=x.Y * (self.lam * x.X - self.m - self.beta * x.Z - self.eps2 * u.u),
            Z=x.Z * (feeding - self.mu - self.eps3 * u.u),
        )

    def infections(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        return dict(Y=self.lam * x.X * x.Y)


def _burden(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.X + x.Y


def _running_cost(t: Any, x: Any, u: Any, p: Any) -> Any:
    return p.k1 * x.X + p.k2 * x.Y + p.k3 * u.u**2 + p.k4 * u.g**2


def _first() -> Problem:
    return Problem(
        FearEffect(),
        initial=dict(X=1, Y=0.6, Z=0.1),
        horizon=20,
        bounds=dict(u=(0, 1), g=(0, 1)),
        running_cost=_running_cost,
        burden=_burden,
        weights=dict(k1=1, k2=1, k3=1, k4=1),
    )


def _second() -> Problem:
    model = dict(r=0.9, K=0.4, alpha=0.3, m=0.01, beta=0.5, m1=0.1, eps1=0.9, eps2=0.9, eps3=0.9)
    return _first().replace(**model, k1=0.1, k2=0.1, k3=0.05, k4=0.05)


PAPER = Paper(
    citation="H. Qiu, T. Zhang and R. Hou (2024). Optimal control of an infected prey-predator model with "
    "fear effect. Nonlinear Analysis: Modelling and Control 29(4), 670-692.",
    meanings=dict(
        X="susceptible prey",
        Y="infected prey",
        Z="predator",
        u="pesticide",
        g="extra food for the predator",
        r="growth rate of the prey",
        f="level of fear",
        K="carrying capacity",
        lam="infection rate",
        alpha="attack rate on susceptible prey",
        e1="saturation of the attack by prey",
        e2="interference among predators",
        m="death rate of infected prey",
        beta="search rate for infected prey",
        m1="conversion of susceptible prey",
        m2="conversion of infected prey",
        mu="death rate of the predator",
        eps1="effect of pesticide on susceptible prey",
        eps2="effect of pesticide on infected prey",
        eps3="effect of pesticide on the predator",
        k1="weight of susceptible prey",
        k2="weight of infected prey",
        k3="weight of pesticide",
        k4="weight of extra food",
    ),
    scenarios={
        "1": Scenario(
            "Fear effect: the first example of section 4",
            "bounds [0, 1]; pesticide harms the predator, as in system (2), though the example prints a plus",
            _first,
        ),
        "2": Scenario(
            "Fear effect: the second parameter list",
            "'a' is alpha; k4 = 0.05; f, e1, e2, the start, the horizon and the bounds as in qiu2024/1",
            _second,
        ),
    },
)
