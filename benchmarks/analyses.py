"""Equilibria, a bifurcation diagram, and a fit beside SciPy."""

from timing import header, race, row, seconds, use_cores

use_cores(1)

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from models import food_web  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402
from scipy.optimize import least_squares  # noqa: E402

import ecojax as ej  # noqa: E402


class Outbreak(ej.Model):
    states = ("S", "I")
    beta: float = 1.0
    gamma: float = 0.3

    def rates(self, t, x, u):
        infection = self.beta * x.S * x.I / 1000
        return dict(S=-infection, I=infection - self.gamma * x.I)


def infected(values):
    def rates(t, y):
        infection = values[0] * y[0] * y[1] / 1000
        return -infection, infection - values[1] * y[1]

    return solve_ivp(rates, (0, 14), [999, 1], t_eval=days, rtol=1e-8, atol=1e-10).y[1]


header("Analyses")
row("task", "seconds")
problem = ej.load("rahmani2020/vi")
row(
    "bifurcation diagram of rahmani2020/vi over a, first call",
    seconds(lambda: ej.bifurcations(problem, dict(a=(0.1, 3))))[0],
)
row("equilibria of 4 states, warm", race({"": lambda: ej.equilibria(problem)})[0][""])
time, found = seconds(lambda: ej.equilibria(food_web(10)))
row(f"the {len(found)} equilibria of 10 states, first call", time)

days = np.arange(1.0, 15)
counts = infected([1.7, 0.45]) + np.random.default_rng(0).normal(0, 8, days.size)
data, outbreak = pd.DataFrame(dict(day=days, ill=counts)), ej.Problem(Outbreak(), initial=dict(S=999, I=1))
options = dict(time="day", observe=dict(I="ill"), estimate=["beta", "gamma"], starts=1)
times, estimates = race(
    {
        "ecojax": lambda: list(ej.fit(outbreak, data, **options).estimates.values()),
        "SciPy": lambda: least_squares(lambda values: infected(values) - counts, [1.0, 0.3], bounds=(0, np.inf)).x,
    }
)
for name, time in times.items():
    row(f"warm fit by {name}: {np.round(estimates[name], 5)}", time)
