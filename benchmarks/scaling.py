"""How time and memory grow with intervals, species and age cells. Each case runs in a process of its own."""

import subprocess
import sys

from timing import header, peak_megabytes, race, row, seconds, use_cores

use_cores(1)

import numpy as np  # noqa: E402
from models import food_web  # noqa: E402

import ecojax as ej  # noqa: E402

CASES = {
    "rebelo2022, 200 intervals": lambda: (ej.load("rebelo2022/seasonal"), dict(intervals=200)),
    "rebelo2022, 2000 intervals": lambda: (ej.load("rebelo2022/seasonal"), dict(intervals=2000)),
    "food web, 5 species": lambda: (food_web(5), {}),
    "food web, 50 species": lambda: (food_web(50), {}),
    "yi2025, 200 cells": lambda: (ej.load("yi2025"), dict(intervals=300)),
    "yi2025, 2000 cells": lambda: (ej.load("yi2025").replace(cells=2000), dict(intervals=3000)),
}


def age_peer(cells):
    """L-BFGS-B on CasADi's gradient of the same exponential midpoint scheme, compiled to C."""
    import casadi as ca
    from peers import bounded_lbfgs

    from ecojax.papers import yi2025

    p, h, steps = ej.load("yi2025").values, 2 / cells, cells * 3 // 2
    y, u = ca.MX.sym("y", cells + 3), ca.MX.sym("u")
    start, quarter, middle = ((np.arange(cells) + shift) * h for shift in (0.5, 0.75, 1.0))
    quarter[-1], middle[-1] = 2 - 3 * h / 8, 2 - h / 4

    def mortality(ages, c0):
        return ca.DM(yi2025.mu(p, ages)) + 0.6 * c0 / (1 + c0) * ca.DM(1 - ages / 4)

    def coupled(rest, total, span):
        def rates(z):
            return ca.vertcat(u - (0.01 * total + 1) * z[0], 2 * z[0] - 3 * z[1], 0.1 * z[0] + 0.05 * u**2)

        a = rates(rest)
        b = rates(rest + span / 2 * a)
        c = rates(rest + span / 2 * b)
        return rest + span / 6 * (a + 2 * b + 2 * c + rates(rest + span * c))

    density, rest = y[:cells], y[cells:]
    half, c0 = density / (1 + h / 2 * mortality(quarter, rest[1])), coupled(rest, h * ca.sum1(density), h / 2)[1]
    widths = np.r_[np.full(cells - 1, h), h / 2]
    births = 0.5 * (1 - 0.9 * c0 / (0.5 + c0)) * ca.dot(ca.DM(widths * np.asarray(yi2025.beta(p, middle))), half)
    newborn = births * ca.exp(-h / 2 * mortality(np.array([h / 4]), c0))
    older = (density * ca.exp(-h * mortality(middle, c0)))[:-1]
    after = ca.vertcat(newborn, older, coupled(rest, ca.dot(ca.DM(widths), half) + h / 2 * density[0], h))
    controls, first = ca.MX.sym("controls", steps), np.asarray(yi2025.initial_profile(p, start))
    end = ca.Function("step", [y, u], [after]).mapaccum(steps)(np.r_[first, 0, 0, 0], controls.T)[:, -1]
    cost = end[-1] + 0.005 * h * ca.sumsqr(end[:cells] - 0.2 * first)
    return bounded_lbfgs(cost, controls, *(np.full(steps, value) for value in (2.0, 0.0, 4.0)))


def measure(name):
    problem, options = CASES[name]()
    first, best = seconds(lambda: ej.solve(problem, starts=1, **options))
    warm = min(seconds(lambda: ej.solve(problem, starts=1, **options))[0] for _ in range(1 if first > 20 else 5))
    row(name, best.status, first, 1e3 * warm, best.iterations, 1e3 * warm / best.iterations, round(peak_megabytes()))
    if name == "yi2025, 200 cells":
        times, costs = race({"ecojax": lambda: ej.solve(problem, starts=1, **options).cost, "CasADi": age_peer(200)}, 3)
        print(*(f"  {solver}: {1e3 * time:.3g} ms, cost {costs[solver]:.6f}" for solver, time in times.items()))


if len(sys.argv) > 1:
    measure(sys.argv[1])
else:
    header("Scaling")
    row("case", "status", "first call s", "warm ms", "iterations", "ms an iteration", "peak MB")
    for case in CASES:
        subprocess.run([sys.executable, __file__, case], check=True)
