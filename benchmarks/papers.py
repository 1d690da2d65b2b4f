"""A warm solve of three scenarios on 200 intervals, beside CasADi and NumPy. --quick leaves out Fatrop."""

import math
import sys

from timing import header, race, row, seconds, use_cores

use_cores(1)

import jax  # noqa: E402
from peers import Shooting, numpy_sweep  # noqa: E402

import ecojax as ej  # noqa: E402

header("Warm solve, 200 intervals")
row("scenario", "solver", "set-up s", "warm ms", "times ecojax's", "cost")
for name in ("qiu2024/2", "rahmani2020/vi", "rebelo2022/seasonal"):
    problem = ej.load(name)
    shooting = Shooting(problem, 200)

    def ours(problem=problem):
        return ej.solve(problem, intervals=200, starts=1).cost

    built = {"ecojax": (seconds(ours)[0], ours), "IPOPT": seconds(shooting.multiple)}
    if "--quick" not in sys.argv:
        built["Fatrop in C"] = seconds(lambda s=shooting: s.multiple("fatrop", compiled=True))
    built["L-BFGS-B on C"] = seconds(shooting.single)
    built["NumPy sweep"] = seconds(lambda p=problem: numpy_sweep(p, 200))
    times, costs = race({solver: function for solver, (_, function) in built.items()})
    for solver, time in times.items():
        cost = "does not settle" if math.isnan(costs[solver]) else f"{costs[solver]:.7g}"
        row(name, solver, built[solver][0], 1e3 * time, time / times["ecojax"], cost)

problem, jitted = ej.load("rebelo2022/seasonal"), jax.jit(lambda problem: ej.solve(problem).cost)
defaults = {"solve": lambda: ej.solve(problem).cost, "solve under jit": lambda: float(jitted(problem))}
jax.clear_caches()
firsts = {name: seconds(function)[0] for name, function in defaults.items()}
times, costs = race(defaults)
row("rebelo2022/seasonal by default", "first call s", "warm ms", "cost")
for name, time in times.items():
    row(name, firsts[name], 1e3 * time, f"{costs[name]:.7g}")
