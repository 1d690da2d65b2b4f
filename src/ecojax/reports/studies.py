"""Each paper's figures and claims, recomputed from its equations, captions and text."""

from typing import Any

import numpy as np

from ecojax.papers import rebelo2022 as seasonal_pest
from ecojax.papers import yi2025 as vermin
from ecojax.papers.index import scenario
from ecojax.plots.courses import draw_alternatives
from ecojax.plots.look import Look
from ecojax.plots.phases import draw_portrait
from ecojax.plots.style import label, legend, line, panels
from ecojax.reports.study import Study, area, converged
from ecojax.simulation.simulate import simulate
from ecojax.steady.equilibria import equilibria
from ecojax.steady.reproduction import growth_rate, reproduction_number


def _states(run: Any) -> dict[str, Any]:
    return dict(run.states.items())


def qiu2024(study: Study) -> None:
    first, second = scenario("qiu2024/1"), scenario("qiu2024/2")
    predators, (drawing, (axes,)) = np.linspace(0, 10, 200), panels(1, Look())
    births = {f: first.values.r / (1 + f * predators) for f in (0, 0.1, 0.5, 2)}
    for i, (fear, rate) in enumerate(births.items()):
        axes.plot(predators, rate, **line(i), label=f"f = {fear}")
    label(axes, "predators Z", "birth rate r / (1 + f Z)")
    legend(drawing)
    study.figure(1, drawing, "The prey's birth rate under fear. The levels of f are our choice.")
    ends = [rate[-1] for rate in births.values()]
    study.claim("More fear lowers the birth rate", (np.diff(ends) < 0).all(), "rate at Z = 10 for rising f", *ends)

    for number, control, other in ((2, "u", dict(g=0.1)), (3, "g", dict(u=0.0))):
        runs: dict[str, Any] = {
            f"{control} = {v}": simulate(first.replace(**other, **{control: v})) for v in (0, 0.1, 0.4, 0.5)
        }
        runs[f"optimal {control}"] = converged(first.replace(**other))
        study.lines(
            number,
            runs,
            _states,
            f"The first example under constant and optimal {control}, with the other control at {min(other.values())}.",
        )
        X, Y, Z = ([area(run, name) for run in runs.values()] for name in "XYZ")
        order = f"for {control} = 0, 0.1, 0.4, 0.5, optimal"
        study.claim(
            f"Susceptible prey are most numerous without {control}",
            np.argmax(X) == 0,
            f"integral of X {order}",
            *X,
        )
        study.claim(f"More {control} lowers infected prey", (np.diff(Y[:4]) < 0).all(), f"integral of Y {order}", *Y)
        if control == "u":
            study.claim(
                "Susceptible prey are fewest under the optimal u",
                np.argmin(X) == 4,
                f"integral of X {order}",
                *X,
            )
            study.claim(
                "Infected prey under the optimal u lie between u = 0 and 0.1",
                Y[1] <= Y[4] <= Y[0],
                f"integral of Y {order}",
                *Y,
            )
        else:
            study.claim(
                "The optimal g does more against infected prey than g = 0.5",
                Y[4] < Y[3],
                f"integral of Y {order}",
                *Y,
            )
        study.claim(
            f"Predators under the optimal {control} lie between {control} = 0 and 0.1",
            min(Z[:2]) <= Z[4] <= max(Z[:2]),
            f"integral of Z {order}",
            *Z,
        )

    held = {"no control": dict(u=0, g=0), "u alone": dict(g=0), "g alone": dict(u=0), "u and g": {}}
    runs = {name: converged(second.replace(**changes)) for name, changes in held.items()}
    study.lines(
        4,
        runs,
        lambda run: {"pest X + Y": run.states.X + run.states.Y},
        "The pest in the second example, by strategy.",
    )
    pests = [area(run, "X", "Y") for run in runs.values()]
    study.claim(
        "Both controls together control the pest best",
        pests[3] <= min(pests) * (1 + 1e-4),
        f"integral of X + Y for {', '.join(runs)}",
        *pests,
    )
    empty = equilibria(first)[0]
    study.claim("E0 is unstable", not empty.stable, "largest eigenvalue", empty.eigenvalues.real.max())


def rahmani2020(study: Study) -> None:
    import pandas as pd

    printed = {
        "i": (1, 0, 0, 0),
        "ii": (0.8, 0, 0.2, 0),
        "iii": (0.25, 0.5357, 0, 0),
        "iv": (0.4884, 0.2519, 0.1589, 0),
        "v": (0.75, 0, 0.25, 0.4583),
        "vi": (0.2568, 0.1921, 0.1550, 0.1713),
    }
    (drawing, all_axes), stable = panels(6, Look()), {}
    study.figure(1, drawing, "The uncontrolled system for each row of Table 1.")
    for number, (axes, (row, point)) in enumerate(zip(all_axes, printed.items(), strict=True), start=2):
        problem = scenario(f"rahmani2020/{row}")
        run, best = simulate(problem.replace(horizon=200 if row == "vi" else 60)), converged(problem)
        for i, (name, values) in enumerate(run.states.items()):
            axes.plot(run.time, values, **line(i), label=name)
        label(axes, "time", f"populations, row {row}")
        study.figure(number, best.plot(), f"Row {row} with and without the optimal treatment.")
        stable[row] = next(vars(e.state) for e in equilibria(problem) if e.stable)
        found = list(stable[row].values())
        study.claim(
            f"Row {row} has the stable equilibrium {point}",
            np.allclose(found, point, atol=5e-5),
            "stable equilibrium",
            *found,
        )
        change = {name: area(best, name) / np.trapezoid(best.baseline[name], best.time) - 1 for name in "sixy"}
        measure = "relative change in the integrals of s, i, x, y", *change.values()
        if row in ("i", "ii"):
            study.claim(
                f"Treatment matters little in row {row} (read as under 5%)",
                max(map(abs, change.values())) < 0.05,
                *measure,
            )
        elif row == "iii":
            study.claim(
                "In row iii treatment raises s and x, and lowers i",
                min(change["s"], change["x"]) > 0 > change["i"],
                *measure,
            )
        elif row == "vi":
            study.claim(
                "In row vi treatment lowers i and y, and raises x",
                max(change["i"], change["y"]) < 0 < change["x"],
                *measure,
            )
    legend(drawing)
    study.tables["equilibria"] = pd.DataFrame(stable).T.rename_axis("row")


def amalia2018(study: Study) -> None:
    problems = [scenario(f"amalia2018/{number}") for number in (1, 2, 3)]
    runs = [simulate(problem, times=50 * np.linspace(0, 1, 4000) ** 2) for problem in problems]
    centre = equilibria(problems[0])[-1]
    paths = [np.column_stack([run.states.x2, run.states.y]) for run in runs]
    portrait = draw_portrait(["x2", "y"], paths, np.array([[centre.state.x2, centre.state.y]]), [centre.stable], Look())
    study.figure(1, portrait, "Uncontrolled orbits from the three starts of Table 2.")
    gaps = [max(abs(run.states[name][-1] / centre.state[name] - 1) for name in run.states) for run in runs]
    study.claim(
        "The orbits tend to a stable E4",
        centre.stable and max(gaps) < 0.01,
        "relative distances on day 50",
        *gaps,
    )

    best = converged(problems[0], optimizer="newton")
    both = {
        "with control": simulate(problems[0], best.controls, times=runs[0].time),
        "without control": runs[0],
    }
    study.lines(2, both, lambda run: {"susceptible prey x1": run.states.x1}, "Susceptible prey, from the first start.")
    study.lines(3, both, lambda run: {"infected prey x2": run.states.x2}, "Infected prey, from the first start.")
    study.lines(4, {"optimal": best}, lambda run: {"control U": run.controls.U}, "The optimal prevention.")
    U, (x1, x2) = best.controls.U, (np.interp(25, best.time, best.states[name]) for name in ("x1", "x2"))
    day = {when: float(np.interp(when, best.time, U)) for when in (0.5, 30, 35)}
    study.claim("With control, susceptible prey settle at 100", abs(x1 - 100) < 1, "x1 on day 25", x1)
    study.claim("With control, infected prey approach 0", x2 < 0.1, "x2 on day 25", x2)
    study.claim("U stays between 0.9 and 1", U.min() >= 0.9, "least and greatest U", U.min(), U.max())
    study.claim("U is 0.99 on the first day", abs(day[0.5] - 0.99) <= 0.011, "U at day 0.5", day[0.5])
    study.claim("U falls to 0.96 by day 30", abs(day[30] - 0.96) <= 0.011, "U on day 30", day[30])
    study.claim(
        "From day 31 U rises to 1",
        U[best.time > 31].max() >= 0.995,
        "greatest U after day 31",
        U[best.time > 31].max(),
    )
    study.claim("U is 0.96 at the end", abs(U[-1] - 0.96) <= 0.011, "U on the last interval", U[-1])


def _rebelo_numbers(study: Study) -> None:
    problem = scenario("rebelo2022/autonomous").replace(g=0.6)
    p, point = problem.values, list(vars(equilibria(problem)[-1].state).values())
    study.claim(
        "Table 2 is the interior equilibrium for g = 0.6",
        np.allclose(point, [p.S, p.I, p.Z], atol=1e-4),
        "equilibrium",
        *point,
    )
    margin = p.K * p.b * (p.m - p.n) - 0.6 * p.eta
    C = p.K * p.b / (p.alpha * margin)
    F1 = p.r0 / p.K + 0.3 * C / p.K - p.beta * (2 * p.Z + p.a * p.ell * C) / (2 * p.a * (p.a + p.S))
    F2 = p.delta + 0.3 * C / p.K - p.beta * p.ell * C / (2 * (p.a + p.S))
    holds = np.allclose([F1, F2, margin], [0.068009, 0.242139, 3.15], atol=1e-6)
    study.claim(
        "F1 = 0.068009, F2 = 0.242139, and the margin is 3.15",
        holds,
        "at Table 2, reading the formulas' I as l",
        F1,
        F2,
        margin,
    )


def rebelo2022(study: Study) -> None:
    steady, seasonal, sprayed, fed = (
        converged(scenario(f"rebelo2022/{name}")) for name in ("autonomous", "seasonal", "pesticide-only", "food-only")
    )

    def pest(run: Any) -> dict[str, Any]:
        return {"pest S + I": run.states.S + run.states.I}

    def controls(run: Any) -> dict[str, Any]:
        return {f"control {name}": values for name, values in run.controls.items()}

    time = np.linspace(0, 9, 901)
    rate = np.asarray(seasonal_pest.growth_rate(seasonal.problem.values, time))
    study.figure(1, steady.plot(), "The autonomous problem with and without control.")
    study.figure(
        2, draw_alternatives({"": (time, {"growth rate r": rate})}, Look()), "The pest's seasonal growth rate."
    )
    study.figure(3, seasonal.plot(), "The seasonal problem with and without control.")
    both = dict(autonomous=steady, seasonal=seasonal)
    study.lines(4, both, lambda run: pest(run) | {"predator Z": run.states.Z} | controls(run), "The two optima.")
    study.lines(5, {"": fed}, lambda run: pest(run) | controls(run), "Extra food alone.")
    study.lines(6, {"": sprayed}, lambda run: pest(run) | controls(run), "Pesticide alone.")
    strategies = {"u and g": seasonal, "u alone": sprayed, "g alone": fed}
    study.lines(7, strategies, pest, "The pest under each strategy.")

    _rebelo_numbers(study)
    study.claim(
        "r(t) runs from 1.47 to 2.73",
        np.allclose([rate.min(), rate.max()], [1.47, 2.73]),
        "range",
        rate.min(),
        rate.max(),
    )
    share = np.average(steady.controls.u[:-1] > 0.79, weights=np.diff(steady.time))
    study.claim("Pesticide is at its maximum most of the time", share > 0.5, "share of the time", share)
    feeding = [np.average(run.time, weights=run.controls.g * np.gradient(run.time)) for run in (steady, seasonal, fed)]
    study.claim(
        "Food reaches its maximum, in the later part",
        steady.controls.g.max() > 0.79 and feeding[0] > 4.5,
        "greatest g, and its mean time",
        steady.controls.g.max(),
        feeding[0],
    )
    study.claim(
        "With seasons, food is given later",
        feeding[1] > feeding[0],
        "mean time of g without and with seasons",
        *feeding[:2],
    )
    study.claim("Food alone is given in the later part", feeding[2] > 4.5, "mean time of g", feeding[2])
    excess = np.max(steady.states.S + steady.states.I - steady.baseline.S - steady.baseline.I)
    study.claim("For a while the controlled pest exceeds the uncontrolled", excess > 0, "greatest excess", excess)
    infected = steady.states.I[-1], steady.baseline.I[-1]
    study.claim(
        "Infected pest ends low (read as under half the uncontrolled)",
        infected[0] < infected[1] / 2,
        "final I with and without control",
        *infected,
    )
    least = min(pest(run)["pest S + I"].min() for run in both.values())
    study.claim(
        "The pest is extinguished before t = 9 (read as under 1% of its start)",
        least < 0.146,
        "least S + I",
        least,
    )
    totals = [area(run, "S", "I") for run in strategies.values()] + [
        np.trapezoid(fed.baseline.S + fed.baseline.I, fed.time)
    ]
    study.claim(
        "Both controls beat pesticide, which beats food, which beats nothing",
        (np.diff(totals) > 0).all(),
        "integrals of S + I",
        *totals,
    )


def yi2025(study: Study) -> None:
    import pandas as pd

    problem = scenario("yi2025/rodents")
    best, p = converged(problem), problem.values
    study.figure(1, best.plot(), "The optimum of yi2025/rodents. The paper has no figure or number.")
    results = {
        "optimal cost": best.cost,
        "cost without control": best.baseline_cost,
        "final population": best.states.population[-1],
        "final population without control": best.baseline.population[-1],
        "net reproduction number": reproduction_number(problem),
        "Euler-Lotka growth rate": growth_rate(problem),
    }
    study.tables["results"] = pd.DataFrame(dict(value=results)).rename_axis("quantity")
    x, most = best.states, best.states.population[0] * np.exp(3 * np.max(vermin.beta(p, best.ages)))
    study.claim(
        "Theorem 2.1: ce is at most L/h1",
        x.ce.max() <= 4 / p.h1,
        "greatest ce, and the bound",
        x.ce.max(),
        4 / p.h1,
    )
    bound = 4 * p.k2 / (p.h1 * p.h2)
    study.claim(
        "Theorem 2.1: c0 is at most k2 L/(h1 h2)",
        x.c0.max() <= bound,
        "greatest c0, and the bound",
        x.c0.max(),
        bound,
    )
    holds = best.density.min() >= 0 and x.population.max() <= most
    study.claim(
        "Theorem 2.1: p is not negative and its total is at most M",
        holds,
        "least p, greatest total, M",
        best.density.min(),
        x.population.max(),
        most,
    )
    law = np.clip(-best.costates.ce / p.sigma3, 0, 4)
    gap = np.abs(law - best.controls.u).max()
    study.claim("The optimal u is sigma1 q2/sigma3, clipped", gap < 0.01, "greatest difference", gap)
    study.claim(
        "The optimum is unique",
        best.starts_agree,
        "costs from the starts (evidence, not proof)",
        *best.start_costs,
    )
