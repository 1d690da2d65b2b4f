"""Sweeps of rebelo2022/seasonal. With no argument, beside their peers on one core.

`ensembles.py throughput [CORES]` times ecojax alone, and runs unchanged on a GPU.
"""

import ctypes
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import ALL_CORES, header, peak_megabytes, race, row, seconds, use_cores

use_cores(int(sys.argv[2]) if len(sys.argv) > 2 else len(ALL_CORES) if len(sys.argv) > 1 else 1)

import ecojax as ej  # noqa: E402, I001  (before JAX, for float64)
import diffrax  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

from ecojax.core.stamping import untitled  # noqa: E402
from ecojax.ensembles import evaluate  # noqa: E402
from ecojax.ensembles.job import Request  # noqa: E402
from ecojax.ensembles.sweep import _job  # noqa: E402
from ecojax.simulation.lanes import in_lanes  # noqa: E402
from ecojax.simulation.kernels import kernel  # noqa: E402

PROBLEM, VARY = ej.load("rebelo2022/seasonal"), dict(alpha=(0.2, 0.4), r0=(1.5, 2.5))
START, MEMBERS, SAMPLE = [9.73862, 4.87921, 5.54317, 0], 16384, 64


def sweep(samples, **options):
    return ej.sweep(PROBLEM, VARY, samples=samples, outputs=["cost"], **options)


def rates(t, y, alpha, r0, cos):
    S, I, Z, _ = y
    infection, healthy, infected = alpha * S * I, 0.04 * S * Z / (0.21 + S), 0.5 * I * Z
    growth = r0 * (1 + 0.3 * cos(math.pi * t / 2 + math.pi)) * S * (1 - (S + I) / 50)
    return (
        growth - infection - healthy,
        infection - infected - 0.15 * I,
        0.5 * healthy + 0.15 * infected - Z * (0.21 + 0.11 * Z),
        S + I,
    )


def in_c(values, steps):
    library, source = Path(tempfile.mkdtemp()) / "seasonal.so", Path(__file__).with_name("seasonal.c")
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-fPIC", "-shared"]
    subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
    shared = [value for name, value in PROBLEM.values.items() if name not in (*VARY, *PROBLEM.initial)]
    costs, arrays = ctypes.CDLL(library).costs, [np.array([*shared, 0, 0]), *values.T.copy(), np.zeros(len(values))]

    def run():
        costs(ctypes.c_long(len(values)), ctypes.c_long(steps), *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return arrays[-1]

    return run


def by_scipy(values, rtol):
    return np.array(
        [solve_ivp(rates, (0, 9), START, args=(*row, math.cos), rtol=rtol, atol=1e-12).y[3, -1] for row in values]
    )


@jax.jit
@jax.vmap
def by_diffeqsolve(values):
    term = diffrax.ODETerm(lambda t, y, _: jax.numpy.stack(rates(t, y, *values, jax.numpy.cos)))
    controller = diffrax.PIDController(1e-6, 1e-12)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 9, None, jax.numpy.array(START), stepsize_controller=controller
    ).ys[0, 3]


def beside_peers():
    from peers import Shooting

    members = sweep(MEMBERS)
    values = np.column_stack([members.alpha, members.r0])
    job = _job(untitled(PROBLEM), Request(tuple(VARY), ("cost",), (), False), None, 2, 1e-5)
    march = kernel(
        lambda job, values, steps: in_lanes(lambda block: evaluate.march(job, block, steps)[1], values, len(values)),
        True,
    )
    entrants = {
        "ecojax kernel, 200 steps": lambda: march(job, values, 200.0),
        "C, 200 steps": in_c(values, 200),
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
    exact = np.array([ej.solve(problem, tolerance=1e-6, starts=8).cost for problem in problems])
    entrants = {
        "ecojax": lambda: sweep(1000, optimize=True).cost.values,
        "ecojax, starts=1": lambda: sweep(1000, optimize=True, starts=1).cost.values,
        "IPOPT": lambda: np.array([peer() for peer in peers]),
    }
    row("optimisation", "members", "ms a member", "failed", "of the first 16, over 1e-3 above the best optimum")
    for name, entrant in entrants.items():
        time, costs = min((seconds(entrant) for _ in range(2)), key=lambda run: run[0])
        row(name, len(costs), 1e3 * time / len(costs), np.isnan(costs).sum(), np.sum(costs[:16] > 1.001 * exact))


header(f"Ensembles on {jax.default_backend()}")
if len(sys.argv) == 1:
    beside_peers()
else:
    sweep(10**5)
    for count in (10**5, 10**6):
        time = min(seconds(lambda count=count: sweep(count))[0] for _ in range(2))
        print(f"{count} members: {1e6 * time / count:.3g} microseconds each, peak {peak_megabytes():.0f} MB")
