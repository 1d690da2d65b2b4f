"""Models with groups beside CasADi, and how a gradient's time grows with the groups.

Each peer gets the coarsest grid on which its cost is within 1e-4 of the true optimum, as ecojax's is by default.
It then finds its own by doubling.
"""

import contextlib
import tempfile
from pathlib import Path

from timing import header, peak_megabytes, race, row, seconds, use_cores

use_cores(1)

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
from peers import QUIET_IPOPT, bounded_lbfgs, doubling  # noqa: E402

import ecojax as ej  # noqa: E402

MODELS = Path(__file__).resolve().parent / "grouped"
GRIDS = (15, 20, 30, 45, 67, 100, 150)


def interval(rates, states, controls, length, longest_step):
    """RK4 over one interval with its controls held. The last state is the cost."""
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", states + 1), ca.SX.sym("u", controls)
    steps = int(np.ceil(length / longest_step))
    h, a = length / steps, rates(t, x, u)
    b = rates(t + h / 2, x + h / 2 * a, u)
    c = rates(t + h / 2, x + h / 2 * b, u)
    step = ca.Function("step", [x, u, t], [x + h / 6 * (a + 2 * (b + c) + rates(t + h, x + h * c, u))], {"cse": True})
    t, x, u = ca.MX.sym("t"), ca.MX.sym("x", states + 1), ca.MX.sym("u", controls)
    y = x
    for k in range(steps):
        y = step(y, u, t + k * h)
    return ca.Function("interval", [x, u, t], [y])


def coast_peer(intervals):
    def rates(t, x, e):
        n = x[:-1]
        moved = ca.vertcat(0, n[:-1]) - 2 * n + ca.vertcat(n[1:], 0)
        return ca.vertcat(n * (1 - n - e) + 4 * moved, -ca.exp(-t / 20) * ca.dot(e, n - 0.3 * e))

    length, efforts = 20 / intervals, ca.MX.sym("efforts", 40 * intervals)
    # RK4 is unstable here at longer steps.
    run = interval(rates, 40, 40, length, 0.15).mapaccum(intervals)
    cost = run(np.r_[np.full(40, 0.8), 0], ca.reshape(efforts, 40, -1), length * np.arange(intervals)[None])[-1, -1]
    solve = bounded_lbfgs(cost, efforts, *(np.full(efforts.numel(), value) for value in (0.5, 0.0, 1.0)))
    return lambda: -solve()


def ages_peer(intervals):
    """IPOPT with L-BFGS on a compiled gradient. Multiple shooting with exact Hessians is several times slower."""
    a = np.arange(1.0, 17)
    people = 1e6 * np.exp(-((a / 12) ** 2))
    contacts = (1 + 3 * np.exp(-((a - a[:, None]) ** 2) / 4)) * np.exp(-(a + a[:, None]) / 20)

    def rates(t, x, u):
        (S, E, I, _), v = ca.vertsplit(x[:-1], 16), 0.05 * u
        new, cost = 0.05 * S * (contacts @ I), ca.dot(people, 2e-5 * np.exp(0.4 * a) * I + 2e-4 * v**2)
        return ca.vertcat(-new - v * S, new - 0.25 * E, 0.25 * E - 0.2 * I, 0.2 * I + v * S, cost / 1e4)

    step, doses = interval(rates, 64, 16, 150 / intervals, 2.5), ca.MX.sym("doses", 16, intervals)
    first, share = np.r_[1 - 100 / people, 0 * a, 100 / people, 0 * a, 0], 0.05 * people / 60000
    guess, supply = np.full(doses.numel(), 1 / share.sum()), (share[None] @ doses).T
    nlp = dict(x=ca.vec(doses), f=step.mapaccum(intervals)(first, doses, 0)[-1, -1], g=supply)
    ipopt = dict(
        tol=1e-7, mu_strategy="adaptive", hessian_approximation="limited-memory", limited_memory_max_history=20
    )
    options = QUIET_IPOPT | {f"ipopt.{name}": value for name, value in ipopt.items()}
    compiled = dict(jit=True, compiler="shell", jit_cleanup=False, jit_options=dict(flags=["-O2", "-march=native"]))
    with contextlib.chdir(tempfile.mkdtemp()):
        solver = ca.nlpsol("nlp", "ipopt", nlp, options | compiled)
    return lambda: 1e4 * float(solver(x0=guess, lbx=0, ubx=1, ubg=1)["f"])


def against(name, peer, build):
    problem = ej.load(MODELS / f"{name}.toml")
    optimum = ej.solve(problem, starts=1, tolerance=1e-5).cost
    entrants = {
        "ecojax": lambda: ej.solve(problem, starts=1).cost,
        "ecojax, all starts": lambda: ej.solve(problem).cost,
    }
    built = ((intervals, build(intervals)) for intervals in GRIDS)
    intervals, solve = next((n, solve) for n, solve in built if abs(solve() / optimum - 1) < 1e-4)
    entrants[f"{peer}, {intervals} intervals"] = solve
    doubled, finest = doubling(build, GRIDS[0], 240, ej.solve(problem, starts=1).error)
    entrants[f"{peer}, doubling to {finest}"] = doubled
    times, costs = race(entrants, rounds=2)
    for entrant, time in times.items():
        row(name, entrant, time, time / times["ecojax"], abs(costs[entrant] / optimum - 1))


def gradient_over(towns):
    import jax

    path = Path(tempfile.mkdtemp(), "towns.toml")
    path.write_text((MODELS / "towns.toml").read_text().replace("k = 250", f"k = {towns}"))
    problem = ej.load(path)
    gradient = jax.jit(jax.grad(lambda v: ej.simulate(problem, dict(v=v)).cost))
    return lambda: gradient(np.full(towns, 0.02)).block_until_ready()


header("Groups")
first, best = seconds(lambda: ej.solve(ej.load(MODELS / "towns.toml")))
print(f"1000 states: {best.status} in {first:.3g} s, with {peak_megabytes():.0f} MB")
times, _ = race({towns: gradient_over(towns) for towns in (25, 250, 2500)}, rounds=3)
print("A gradient:", ", ".join(f"{1e3 * time:.3g} ms for {towns} towns" for towns, time in times.items()))
row("model", "solver", "warm s", "ratio", "error")
against("coast", "L-BFGS-B", coast_peer)
against("ages", "IPOPT", ages_peer)
