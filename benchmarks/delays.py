"""Delays: a warm solve beside CasADi with IPOPT, a sweep beside jitcdde, and time against the horizon.

IPOPT gets Hermite-Simpson collocation, on the coarsest grid that divides the lags and has the cost right to 1e-4.
It then finds its own by doubling.
"""

import contextlib
import itertools
import tempfile
import warnings
from pathlib import Path

from timing import header, peak_megabytes, race, row, seconds, use_cores

use_cores(1)

import casadi as ca  # noqa: E402
import jitcdde  # noqa: E402
import numpy as np  # noqa: E402
import symengine  # noqa: E402
from peers import Programme, doubling  # noqa: E402

import ecojax as ej  # noqa: E402

MODELS = Path(__file__).parent.parent / "examples" / "models"
HUTCHINSON = """
[states]
N = 0.5
[parameters]
r = 1.8
tau = 1
[equations]
N = "r*N*(1 - N(t - tau))"
[problem]
horizon = 30
"""


def collocation(rates, start, bounds, horizon, lags, width, least=-np.inf):
    """`rates(t, x, u, earlier x, earlier u)` ends with the cost's. Before the start both are None."""
    nlp, cost, count = Programme(), 0, round(horizon / width)
    states = [ca.SX(start)] + [nlp.variable(start, least) for _ in range(2 * count)]
    controls = [nlp.variable(np.minimum(bounds, 1) / 2, 0, bounds) for _ in range(count)]
    of_states, of_controls = (round(lag / width) for lag in lags)
    for k, u in enumerate(controls):
        late = controls[k - of_controls] if k >= of_controls else None
        earlier = [states[2 * (k - of_states) + i] if k >= of_states else None for i in range(3)]
        x = states[2 * k : 2 * k + 3]
        a, b, c = (rates((k + i / 2) * width, x[i], u, earlier[i], late) for i in range(3))
        gain = width / 6 * (a + 4 * b + c)
        nlp.require(x[2] - x[0] - gain[:-1])
        nlp.require(x[1] - (x[0] + x[2]) / 2 - width / 8 * (a - c)[:-1])
        cost += gain[-1]
    return nlp.solver(cost)


def delayed_fishery(parts):
    def rates(t, x, u, earlier, _):
        growth = 3 * x * (1 - (2 if earlier is None else earlier) / 5)
        return ca.vertcat(growth - u, -np.exp(-0.05 * t) * (2 * u - 0.2 * u**3 / x))

    return collocation(rates, [2.0], np.array([np.inf]), 20, (0.5, 0), 0.5 / parts, least=2)


def incubation(parts):
    def rates(t, x, u, earlier, late):
        falling_ill = 0 if earlier is None else 0.5 * earlier[0] * earlier[1]
        protected = 0 if late is None else late[0] * x[0]
        cost = 10 * x[1] + 100 * u[0] ** 2 + 10 * u[1] ** 2
        return ca.vertcat(-0.5 * x[0] * x[1] - protected, falling_ill - (0.15 + u[1]) * x[1], cost)

    return collocation(rates, [0.98, 0.02], np.array([0.05, 0.3]), 90, (4, 7), 1 / parts)


def solves():
    row("model", "first call s", "ecojax ms", "all starts ms", "IPOPT ms", "doubling ms", "to parts", "costs differ by")
    for peer, most in ((delayed_fishery, 32), (incubation, 4)):
        problem = ej.load(MODELS / f"{peer.__name__}.toml")
        first, best = seconds(lambda p=problem: ej.solve(p))
        ipopt = next(found for parts in itertools.count(1) if abs((found := peer(parts))() / best.cost - 1) < 1e-4)
        entrants = dict(one=lambda p=problem: ej.solve(p, starts=1).cost, all=lambda p=problem: ej.solve(p).cost)
        doubled, finest = doubling(peer, 1, most, best.error)
        times, costs = race(entrants | dict(ipopt=ipopt, doubling=doubled), rounds=2)
        gap = abs(costs["ipopt"] / costs["one"] - 1)
        row(peer.__name__, first, *(1e3 * time for time in times.values()), finest, gap)


def sweeps(problem, members=512):
    lags, lag = np.linspace(0.3, 1, members), symengine.Symbol("lag")
    rate = 1.8 * jitcdde.y(0) * (1 - jitcdde.y(0, jitcdde.t - lag))
    peer = jitcdde.jitcdde([rate], control_pars=[lag], max_delay=1, verbose=False)
    peer.compile_C()

    def by_jitcdde(rtol):
        def final(tau):
            peer.purge_past()
            peer.constant_past([0.5])
            peer.set_parameters(tau)
            peer.set_integration_parameters(rtol=rtol, atol=1e-12, first_step=0.01, max_step=1)
            peer.adjust_diff()
            return peer.integrate(30)[0]

        return np.array([final(tau) for tau in lags])

    def by_sweep(tolerance=None):
        return ej.sweep(problem, dict(tau=list(lags)), outputs=["final"], tolerance=tolerance).final_N.values

    exact = by_sweep(1e-9)
    times, finals = race(dict(sweep=by_sweep, jitcdde=lambda: by_jitcdde(1e-7)), rounds=3)
    row("a sweep of the lag", "microseconds a member", "largest relative error")
    for name, time in times.items():
        row(name, 1e6 * time / members, float(np.abs(finals[name] / exact - 1).max()))


def horizons(problem):
    row("horizon", "simulate ms", "peak MB")
    for horizon in (30, 300, 3000):
        longer = problem.replace(horizon=horizon)
        row(horizon, 1e3 * race(dict(run=lambda p=longer: ej.simulate(p).cost), rounds=1)[0]["run"], peak_megabytes())


header("Delays")
solves()
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
    Path("model.toml").write_text(HUTCHINSON)
    sweeps(ej.load("model.toml"))
    horizons(ej.load("model.toml"))
