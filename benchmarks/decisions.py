"""Pulses, discrete time, chosen constants and on-off controls, beside CasADi with IPOPT. Each has one start.

The peer is multiple shooting with RK4, written by hand, on a grid that has the cost right to 1e-4. It then finds
its own by doubling.
"""

import sys
from pathlib import Path

from timing import header, race, row, seconds, summarise, use_cores

use_cores(1)

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
from peers import Programme, doubling  # noqa: E402

import ecojax as ej  # noqa: E402

MODELS = Path(__file__).parent.parent / "examples" / "models"


def rk4(rates, t, x, length, steps=1):
    h = length / steps
    for k in range(steps):
        a = rates(t + k * h, x)
        b = rates(t + (k + 0.5) * h, x + h / 2 * a)
        c = rates(t + (k + 0.5) * h, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(t + (k + 1) * h, x + h * c))
    return x


def sterile_males(steps=2):
    def rates(t, x):
        emerging = 4.55 * x[1] * x[0] / (x[0] + x[2]) * ca.exp(-3.57e-4 * (x[0] + x[1]))
        return ca.vertcat(emerging / 2 - 0.04 * x[0], emerging / 2 - 0.03 * x[1], -0.04 * x[2], x[1])

    nlp, x, released = Programme(), ca.SX([5196, 6928, 0, 0]), 0
    for _ in range(40):
        release = nlp.variable(30000, 0, 60000)
        x, released = nlp.reached(rk4(rates, 0, x + ca.vertcat(0, 0, release, 0), 7, steps)), released + release
    nlp.require(released, -np.inf, 600000)
    return nlp.solver(x[3])


def yearly_harvest(_=None):
    nlp, stock, gain = Programme(), 1, 0
    for year in range(30):
        share = nlp.variable(0.5, 0, 1)
        gain += 0.95**year * share * stock
        stock = nlp.reached(2 * (1 - share) * stock / (1 + (1 - share) * stock))
    return nlp.solver(-gain)


def lowest_peak(intervals=400):
    nlp, x, used = Programme(), ca.SX([0.99, 0.01]), 0
    cap = nlp.variable(0.2, 0, 1)
    for _ in range(intervals):
        u = nlp.variable(0.25, 0, 0.5)

        def rates(t, x, u=u):
            return ca.vertcat(-0.5 * (1 - u) * x[0] * x[1], (0.5 * (1 - u) * x[0] - 0.25) * x[1])

        x, used = nlp.reached(rk4(rates, 0, x, 100 / intervals)), used + u * 100 / intervals
        nlp.require(x[1] - cap, -np.inf, 0)
    nlp.require(used, -np.inf, 5)
    return nlp.solver(cap)


def repeatable_harvest(intervals=50):
    nlp = Programme()
    first = nlp.variable(0.5, 0.05, 2)
    x = ca.vertcat(first, 0)
    for k in range(intervals):
        u = nlp.variable(1.5, 0, 3)

        def rates(t, x, u=u):
            return ca.vertcat(2 * x[0] * (1 - x[0] / (1 + ca.sin(2 * np.pi * t) / 2)) - u * x[0], u * x[0] - u**2 / 20)

        x = nlp.reached(rk4(rates, k / intervals, x, 1 / intervals))
    nlp.require(x[0] - first)
    return nlp.solver(-x[1])


def open_season(intervals=100):
    """The relaxed problem, then the lengths of three arcs. The peer is told which of them is on."""

    def rates(w):
        return lambda t, x: ca.vertcat(
            x[0] * (1 - x[1] - 0.4 * w), x[1] * (x[0] - 1 - 0.2 * w), (x[0] - 1) ** 2 + (x[1] - 1) ** 2
        )

    nlp, x = Programme(), ca.SX([0.5, 0.7, 0])
    for _ in range(intervals):
        x = nlp.reached(rk4(rates(nlp.variable(0.5, 0, 1)), 0, x, 12 / intervals))
    relaxed, nlp, x = nlp.solver(x[2]), Programme(), ca.SX([0.5, 0.7, 0])
    lengths = nlp.variable([2.4, 2.3, 7.3], 0, 12)
    steps = intervals // 6
    for k in range(3 * steps):
        x = nlp.reached(rk4(rates(k // steps % 2), 0, x, lengths[k // steps] / steps))
    nlp.require(ca.sum1(lengths) - 12)
    switched = nlp.solver(x[2])
    return lambda: relaxed() and switched()


# Each peer, with the first and the largest size that it doubles between.
PEERS = dict(
    sterile_males=(sterile_males, 1, 32),
    yearly_harvest=(yearly_harvest, 1, 1),
    lowest_peak=(lowest_peak, 100, 1600),
    repeatable_harvest=(repeatable_harvest, 100, 1600),
    open_season=(open_season, 100, 1600),
)

header("Decisions")
times_shown = "first call s", "ecojax ms", "all starts ms", "IPOPT ms", "doubling ms"
row("model", *times_shown, "to size", "ratio", "with doubling", "costs differ by")
ratios = []
for name in sys.argv[1:] or PEERS:
    problem, (peer, *sizes) = ej.load(MODELS / f"{name}.toml"), PEERS[name]
    first, best = seconds(lambda p=problem: ej.solve(p))
    doubled, finest = doubling(peer, *sizes, best.error)
    entrants = dict(one=lambda p=problem: ej.solve(p, starts=1).cost, all=lambda p=problem: ej.solve(p).cost)
    times, costs = race(entrants | dict(ipopt=peer(), doubling=doubled), rounds=3)
    ratios.append([times[peer] / times["one"] for peer in ("ipopt", "doubling")])
    gap = abs(costs["ipopt"] / costs["one"] - 1)
    row(name, first, *(1e3 * time for time in times.values()), finest, *ratios[-1], gap)
summarise(ratios)
