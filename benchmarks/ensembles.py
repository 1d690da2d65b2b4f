"""Sweeps of rebelo2022/seasonal on the CPU. With no argument, beside their peers on one core.

`ensembles.py throughput [CORES]` times ecojax alone.
"""

import os
import sys
from pathlib import Path

from timing import ALL_CORES, header, peak_megabytes, race, row, seconds, use_cores

use_cores(int(sys.argv[2]) if len(sys.argv) > 2 else len(ALL_CORES) if len(sys.argv) > 1 else 1)
os.environ["JAX_PLATFORMS"] = "cpu"

import numpy as np  # noqa: E402
from seasonal import PROBLEM, STEPS, by_diffeqsolve, by_kernel, by_scipy, in_c, sweep  # noqa: E402

import ecojax as ej  # noqa: E402

MEMBERS, SAMPLE = 16384, 64
MODELS = Path(__file__).parent.parent / "examples" / "models"


def beside_peers():
    from peers import Shooting

    members = sweep(MEMBERS)
    values = np.column_stack([members.alpha, members.r0])
    entrants = {
        f"ecojax kernel, {STEPS} steps": by_kernel(values),
        f"C, {STEPS} steps": in_c(values),
        "ecojax sweep": lambda: sweep(MEMBERS).cost.values,
        "ecojax sweep, float32": lambda: sweep(MEMBERS, precision="float32").cost.values,
        "vmap of diffeqsolve": lambda: np.asarray(by_diffeqsolve(values)),
        "solve_ivp loop": lambda: by_scipy(values[:SAMPLE], 1e-6),
    }
    (times, costs), exact = race(entrants, 3), by_scipy(values[:SAMPLE], 1e-12)
    row("simulation", "microseconds a member", "largest relative error")
    for name, time in times.items():
        row(name, 1e6 * time / len(costs[name]), np.abs(costs[name][:SAMPLE] / exact - 1).max())

    problems = [PROBLEM.replace(alpha=alpha, r0=r0) for alpha, r0 in values[:16]]
    peers = [Shooting(problem, 200).multiple() for problem in problems]
    exact = np.array([ej.solve(problem, tolerance=1e-6).cost for problem in problems])
    entrants = {
        "ecojax": lambda: sweep(1000, optimize=True).cost.values,
        "ecojax, starts=1": lambda: sweep(1000, optimize=True, starts=1).cost.values,
        "IPOPT": lambda: np.array([peer() for peer in peers]),
    }
    row("optimisation", "members", "ms a member", "failed", "of the first 16, over 1e-3 above the best optimum")
    for name, entrant in entrants.items():
        time, costs = min((seconds(entrant) for _ in range(2)), key=lambda run: run[0])
        row(name, len(costs), 1e3 * time / len(costs), np.isnan(costs).sum(), np.sum(costs[:16] > 1.001 * exact))


def with_newton():
    """Optimised sweeps that need Newton's method, with one start for each member, beside a loop over IPOPT."""
    from peers import Shooting

    row("model", "first sweep s", "ms a member", "failed", "IPOPT ms a member", "costs differ by")
    for name, varied in dict(flatten_the_curve="beta", fishing="prey_catch").items():
        problem = ej.load(MODELS / f"{name}.toml")
        values = float(problem.values[varied]) * np.linspace(0.9, 1.1, SAMPLE)
        peers = [Shooting(problem.replace(**{varied: value}), 200).multiple() for value in values[::8]]

        def ours(problem=problem, vary={varied: list(values)}):  # noqa: B006
            return ej.sweep(problem, vary, optimize=True, starts=1).cost.values

        first = seconds(ours)[0]
        times, costs = race(dict(ours=ours, ipopt=lambda peers=peers: np.array([peer() for peer in peers])), 2)
        each = [1e3 * times[who] / len(costs[who]) for who in times]
        gap = np.abs(costs["ours"][::8] / costs["ipopt"] - 1).max()
        row(name, first, each[0], np.isnan(costs["ours"]).sum(), each[1], gap)


header("Ensembles")
if len(sys.argv) == 1:
    beside_peers()
    with_newton()
else:
    sweep(10**5)
    for count in (10**5, 10**6):
        time = min(seconds(lambda count=count: sweep(count))[0] for _ in range(2))
        print(f"{count} members: {1e6 * time / count:.3g} microseconds each, peak {peak_megabytes():.0f} MB")
