"""Models with groups beside CasADi, and how a gradient's time grows with the groups.

Each peer gets the coarsest grid on which its cost is within 1e-4 of the true optimum, as ecojax's is by default.
"""

import tempfile
from pathlib import Path

from timing import header, peak_megabytes, race, row, seconds, use_cores

use_cores(1)

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
from peers import QUIET_IPOPT, bounded_lbfgs  # noqa: E402

import ecojax as ej  # noqa: E402

MODELS = Path(__file__).parent / "grouped"
GRIDS = (10, 15, 20, 30, 40, 60, 80, 120, 160, 240)


def interval(rates, states, controls, length, longest_step):
    """RK4 over one interval with its controls held. The last state is the cost."""
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", states + 1), ca.SX.sym("u", controls)
    y, steps = x, int(np.ceil(length / longest_step))
    h = length / steps
    for now in (t + k * h for k in range(steps)):
        a = rates(now, y, u)
        b = rates(now + h / 2, y + h / 2 * a, u)
        c = rates(now + h / 2, y + h / 2 * b, u)
        y = y + h / 6 * (a + 2 * (b + c) + rates(now + h, y + h * c, u))
    return ca.Function("interval", [x, u, t], [y], {"cse": True})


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


def ages_peer(intervals, shooting):
    """IPOPT, on shares of each class: multiple shooting with exact Hessians, or single with L-BFGS."""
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
    run = step.mapaccum(intervals)
    if shooting == "single":
        flags = {"flags": ["-O1", "-march=native"], "directory": tempfile.mkdtemp() + "/"}
        options = {"ipopt.hessian_approximation": "limited-memory", "ipopt.limited_memory_max_history": 20}
        options |= {"jit": True, "compiler": "shell", "jit_options": flags}
        nlp, given = (
            dict(x=ca.vec(doses), f=run(first, doses, 0)[-1, -1], g=supply),
            dict(x0=guess, lbx=0, ubx=1, ubg=1),
        )
    else:
        states = ca.MX.sym("states", 65, intervals)
        gaps = ca.vec(step.map(intervals)(ca.horzcat(first, states[:, :-1]), doses, 0) - states)
        options, zeros = {}, np.zeros(gaps.numel())
        nlp = dict(x=ca.veccat(doses, states), f=states[-1, -1], g=ca.vertcat(supply, gaps))
        given = dict(
            x0=np.r_[guess, run(first, guess.reshape(16, -1), 0).full().ravel("F")],
            lbx=np.r_[0 * guess, zeros - np.inf],
            ubx=np.r_[0 * guess + 1, zeros + np.inf],
            lbg=np.r_[np.full(intervals, -np.inf), zeros],
            ubg=np.r_[np.ones(intervals), zeros],
        )
    solver = ca.nlpsol(
        "nlp", "ipopt", nlp, QUIET_IPOPT | {"ipopt.tol": 1e-7, "ipopt.mu_strategy": "adaptive"} | options
    )
    return lambda: 1e4 * float(solver(**given)["f"])


def against(name, peers):
    problem = ej.load(MODELS / f"{name}.toml")
    optimum = ej.solve(problem, starts=1, tolerance=1e-5).cost
    entrants = {
        "ecojax": lambda: ej.solve(problem, starts=1).cost,
        "ecojax, four starts": lambda: ej.solve(problem).cost,
    }
    for peer, build in peers.items():
        built = ((intervals, build(intervals)) for intervals in GRIDS)
        intervals, solve = next((n, solve) for n, solve in built if abs(solve() / optimum - 1) < 1e-4)
        entrants[f"{peer}, {intervals} intervals"] = solve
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
against("coast", {"L-BFGS-B": coast_peer})
against("ages", {f"IPOPT, {kind} shooting": lambda n, kind=kind: ages_peer(n, kind) for kind in ("single", "multiple")})
