"""Infected, harvested prey (Diva Amalia, Fatmawati, Windarto and Arif 2018): system (4)-(6), cost (7)."""

import functools
from typing import Any

from jaxtyping import ArrayLike, Scalar

from ecojax.core.model import Model
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.papers.paper import Paper, Scenario


class HarvestedPrey(Model):
    """The defaults are those of Table 3."""

    states = ("x1", "x2", "y")
    controls = ("U",)

    a: float = 16
    k: float = 100
    alpha: float = 0.8
    beta: float = 0.7
    p1: float = 0.33
    p2: float = 0.44
    h: float = 0.7
    c1: float = 0.04
    c2: float = 0.04
    s: float = 0.5
    m: float = 0.2

    def rates(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        infection = (1 - u.U) * self.alpha * x.x1 * x.x2
        recovery = self.beta * x.x2
        healthy_eaten = self.p1 * x.x1 * x.y / (1 + self.s * x.x1)
        infected_eaten = self.p2 * x.x2 * x.y
        return dict(
            x1=self.a * x.x1 * (1 - x.x1 / self.k) - infection + recovery - healthy_eaten,
            x2=infection - recovery - infected_eaten - self.h * x.x2,
            y=self.c1 * healthy_eaten + self.c2 * infected_eaten - self.m * x.y,
        )

    def infections(self, t: Scalar, x: Named, u: Named) -> dict[str, ArrayLike]:
        return dict(x2=(1 - u.U) * self.alpha * x.x1 * x.x2)


def _burden(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.x2


def _running_cost(t: Any, x: Any, u: Any, p: Any) -> Any:
    return -p.omega1 * x.x1 + p.omega2 * u.U**2


def _problem(start: tuple[float, ...]) -> Problem:
    return Problem(
        HarvestedPrey(),
        initial=dict(zip(HarvestedPrey.states, start, strict=True)),
        horizon=50,
        bounds=dict(U=(0, 1)),
        running_cost=_running_cost,
        burden=_burden,
        weights=dict(omega1=1, omega2=1),
    )


PAPER = Paper(
    citation="R. U. Diva Amalia, Fatmawati, Windarto and D. K. Arif (2018). Optimal control of predator-prey "
    "mathematical model with infection and harvesting on prey. J. Phys.: Conf. Ser. 974, 012050.",
    meanings=dict(
        x1="susceptible prey",
        x2="infected prey",
        y="predator",
        U="prevention of infection",
        a="growth rate of the prey",
        k="carrying capacity",
        alpha="contact rate",
        beta="recovery rate",
        p1="predation on susceptible prey",
        p2="predation on infected prey",
        h="harvesting of infected prey",
        c1="conversion of susceptible prey",
        c2="conversion of infected prey",
        s="saturation of predation",
        m="death rate of the predator",
        omega1="weight of susceptible prey",
        omega2="weight of prevention",
    ),
    scenarios={
        str(number): Scenario(
            f"Harvested prey: Table 3, from {start}",
            "omega1 = omega2 = 1",
            functools.partial(_problem, start),
        )
        for number, start in enumerate([(4, 2, 2), (60, 50, 40), (100, 60, 50)], start=1)
    },
)
