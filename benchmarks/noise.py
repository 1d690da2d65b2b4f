"""Paths beside `vmap` of `diffeqsolve` and hand-written C, and rules beside QuantEcon, each at equal accuracy.

By Ito's formula, log x(T) plus the integral of x, less sigma W(T), is the same on every path of a noisy logistic
equation. So the error of the steps can be told from that of chance.
"""

import ctypes
import functools
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import ALL_CORES, header, race, row, seconds, use_cores

use_cores(1)
os.environ.setdefault("ECOJAX_CACHE", "off")

import ecojax as ej  # noqa: E402, I001  (before JAX, for float64)
import diffrax  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import reed_quantecon  # noqa: E402
from seasonal import compiled  # noqa: E402

HERE = Path(__file__).parent
REED, ESCAPEMENT = HERE.parent / "examples" / "models" / "good_and_bad_years.toml", 5 * (2.7**0.5 - 1)
PATHS, START, HORIZON, SIGMA = 2**16, 0.5, 10.0, 0.5
EXACT = math.log(START) + (1 - SIGMA**2 / 2) * HORIZON


class Logistic(ej.Model):
    states = ("x", "w")
    W: float = 0.0

    def rates(self, t, x, u):
        return dict(x=x.x * (1 - x.x + SIGMA * self.W), w=self.W)


def by_diffeqsolve(steps):
    """Heun's method, on Stratonovich's form of the equation."""

    def cost(key):
        drift = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[0] * (1 - SIGMA**2 / 2 - y[0]), y[0]]))
        noise = diffrax.ControlTerm(lambda t, y, _: SIGMA * y.at[1].set(-1), diffrax.UnsafeBrownianPath((), key))
        terms, options = diffrax.MultiTerm(drift, noise), dict(adjoint=diffrax.ForwardMode(), max_steps=steps + 1)
        first = jnp.array([START, 0.0])
        x, total = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, HORIZON, HORIZON / steps, first, **options).ys[0]
        return jnp.log(x) + total

    mean = jax.jit(lambda: jax.lax.map(cost, jax.random.split(jax.random.key(0), PATHS), batch_size=1024).mean())
    return lambda: float(mean())


def in_c(steps):
    library = compiled("logistic_paths.c", "gcc", "-O3", "-ffast-math", "-march=native", "-fPIC", links=("-lm",))
    library.mean_cost.restype = ctypes.c_double
    counts, numbers = map(ctypes.c_long, (PATHS, steps)), map(ctypes.c_double, (START, HORIZON, SIGMA))
    return functools.partial(library.mean_cost, *counts, *numbers)


def coarsest(peer, error, exact, size=25):
    """Double a peer's steps or nodes until it is within the error."""
    while abs((call := peer(size))() / exact - 1) > error:
        size *= 2
    return size, call


def paths(tolerance):
    problem = ej.Problem(
        Logistic(),
        initial=dict(x=START, w=0),
        horizon=HORIZON,
        running_cost=lambda t, x, u, p: x.x,
        terminal_cost=lambda t, x, p: jnp.log(x.x) - SIGMA * x.w,
        noise=dict(W="white"),
    )
    entrants = {"ecojax": lambda: ej.simulate(problem, paths=PATHS, tolerance=tolerance).cost}
    for name, peer in {"vmap of diffeqsolve": by_diffeqsolve, "C": in_c}.items():
        steps, call = coarsest(peer, tolerance, EXACT)
        entrants[f"{name}, {steps} steps"] = call
    # ecojax steps to each of the 100 times that it reports, once whole and once in halves.
    entrants["C, ecojax's 300 steps"] = in_c(300)
    times, costs = race(entrants, rounds=2)
    header(f"Paths, to a tolerance of {tolerance:g}")
    row("entrant", "microseconds a path", "times ecojax's", "error")
    for name, time in times.items():
        row(name, 1e6 * time / PATHS, time / times["ecojax"], abs(costs[name] / EXACT - 1))


def rules():
    problem = ej.load(REED)

    def ours():
        return 7 * (1 - ej.policy(problem)(5, dict(stock=7)).share)

    error = max(abs(ours() / ESCAPEMENT - 1), 1e-3)
    nodes, theirs = coarsest(lambda nodes: lambda: reed_quantecon.escapement(nodes), error, ESCAPEMENT)
    times, found = race({"ecojax": ours, "QuantEcon": theirs}, rounds=2)
    os.sched_setaffinity(0, ALL_CORES)

    def whole(*arguments):
        with tempfile.TemporaryDirectory() as folder:
            options = dict(env=os.environ | {"ECOJAX_CACHE": folder}, capture_output=True, check=True)
            return seconds(lambda: subprocess.run([sys.executable, *map(str, arguments)], **options))[0]

    imports = min(whole("-c", "import jax, diffrax, optax") for _ in range(2))
    commands = {"ecojax": ("-m", "ecojax", "policy", REED), "QuantEcon": (HERE / "reed_quantecon.py", nodes)}
    header(f"A rule for one state, where QuantEcon has {nodes} nodes")
    row("entrant", "warm, s", "whole command, in imports", "error in the escapement")
    for name, command in commands.items():
        row(name, times[name], whole(*command) / imports, abs(found[name] / ESCAPEMENT - 1))
    row("eight states, by a network", "", f"{whole('-m', 'ecojax', 'policy', HERE / 'noisy_chain.toml'):.0f} s", "")


paths(1e-3)
paths(1e-4)
rules()
