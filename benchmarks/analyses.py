"""Equilibria and a bifurcation diagram."""

from timing import header, race, row, seconds, use_cores

use_cores(1)

from models import food_web  # noqa: E402

import ecojax as ej  # noqa: E402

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
