"""Run every verb on one kind of model: python every_verb.py KIND FOLDER.

Each line of output is a verb, then "done", "refused" by name, or "failed" with a status. It may do nothing worse.
"""

import functools
import gc
import importlib
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from generated import epidemic

import ecojax as ej
from ecojax.ensembles import robust, warm_start
from ecojax.verification.write_up import WriteUp

import jax  # isort: skip  (importing ecojax must come first)
import jax.numpy as jnp  # isort: skip

# Their two members share one search, as many would. Other tests do that for jumps, groups and a free horizon.
SWEPT_AS_MANY = ("Constraints", "Scheduled pulses", "Delays", "Age structure")
DAYS = np.linspace(0, 10, 3651)
WARMTH = 1 + np.sin(DAYS)


@jax.jit
def warmth_of_the_day(t):
    return jnp.asarray(WARMTH)[(365 * t).astype(int)]


class Pest(ej.Model):
    """Its arrays are met directly, inside a `jit` and inside a branch; and one parameter is never used."""

    states = ("n",)
    controls = ("u",)
    r: float = 0.1
    unused: float = 1.0

    def rates(self, t, x, u):
        late = jax.lax.cond(t > 0.5, lambda: jnp.asarray(WARMTH)[(2 * t).astype(int)], lambda: WARMTH[-1])
        return dict(n=(self.r * (jnp.interp(t, DAYS, WARMTH) + late + 1e-6 * warmth_of_the_day(t)) - u.u) * x.n)


class Voles(ej.AgeModel):
    controls = ("u",)
    r: float = 2.0
    max_age: float = 2.0

    def mortality(self, a, t, x, u):
        return 0.5 + a + u.u

    def fertility(self, a, t, x, u):
        return self.r * a * (self.max_age - a)

    def initial_density(self, a):
        return a * (self.max_age - a) ** 2


def logistic(rate="r*n*(1 - n) - u*n", problem='horizon = 4, running = "n + u^2"', more="", parameters=""):
    """The smallest model, which each kind changes in one way."""
    equations = f'equations = {{ n = "{rate}" }}' if rate else ""
    return f"""
states = {{ n = 0.5 }}
controls = {{ u = [0, 0.9] }}
parameters = {{ r = 1{parameters} }}
problem = {{ {problem} }}
{equations}
{more}
"""


def sprayed(timing):
    return logistic("r*n*(1 - n)", 'horizon = 4, running = "n"', f"[[pulses]]\n{timing}\n{SPRAY}")


SPRAY = 'change = { n = "(0.95 - u)*n" }\ncost = "u^2"'
GROUPS = """
indices = { i = 2 }
states = { "n[i]" = [0.5, 0.2] }
controls = { "u[i]" = [0, 0.9] }
parameters = { r = 1 }
equations = { "n[i]" = "r*n[i]*(1 - n[i]) + 0.1*n[i-1] - u[i]*n[i]" }
problem = { horizon = 4, running = "sum(i, n[i] + u[i]^2)" }
"""
# The rows of docs/what-works.md, each as the text of a model file or as a problem.
KINDS = {
    "Plain ODEs": epidemic(20)[0],
    "Constraints": logistic(more='constraints = { always = ["n <= 0.6"] }'),
    "A free horizon": logistic(problem='horizon = [0.5, 4], running = "n + u^2 - 0.8"'),
    "Seasons and jumps in time": logistic("if(t < 2, r, r/2)*n*(1 - n) - u*n"),
    "Thresholds on a state": logistic("if(n < level, r, r/2)*n*(1 - n) - u*n/10", parameters=", level = 0.6"),
    "Groups": GROUPS,
    "Scheduled pulses": sprayed("every = 1"),
    "Triggered pulses": sprayed('when = "n >= 0.9"'),
    "Discrete time": logistic(
        "", "horizon = 4", '[[pulses]]\nevery = 1\nchange = { n = "(1 - u)*(1 + r)*n/(1 + n)" }\ncost = "n + u^2"'
    ),
    "Chosen constants": logistic(
        "r*n*(1 - n) - (u + dose)*n",
        'horizon = 4, running = "n + u^2 + dose^2"',
        "choose = { dose = [0, 1] }",
        ", dose = 0.1",
    ),
    "On-off controls": logistic(problem='horizon = 4, running = "n + u/2", on_off = ["u"], switches = 1'),
    "Delays": logistic("r*n*(1 - n(t - tau)) - u*n", parameters=", tau = 0.5"),
    "Age structure": ej.Problem(
        Voles(),
        horizon=2,
        bounds=dict(u=(0, 1)),
        running_cost=lambda t, x, u, p: x.population + u.u**2,
        claims=ej.Claims(costates=dict(density="q"), transversality=dict(q=lambda t, x, p: 0.0)),
    ),
    "Noise": logistic("r*n*(1 - n) - u*n + n*W/4", more='noise = { W = "white" }'),
}
ARRAYS = ej.Problem(
    Pest(), initial=dict(n=1), horizon=1, bounds=dict(u=(0, 1)), running_cost=lambda t, x, u, p: x.n + u.u**2
)


def load(example, folder):
    if isinstance(example, ej.Problem):
        return example
    path = Path(folder, "model.toml")
    path.write_text(example, encoding="utf-8")
    return ej.load(path)


def verbs(problem, folder):
    name = "r" if "r" in problem.values else "N"
    near = {name: (0.99 * float(problem.values[name]), 1.01 * float(problem.values[name]))}

    def fit():
        run = ej.simulate(problem)
        data = run.to_pandas().iloc[2 :: max(1, len(run.time) // 10)].reset_index()
        state = data.columns[1]
        return ej.fit(problem, data, time="time", observe={state: state}, estimate=name, starts=1)

    outputs = ["cost", "peak", "trajectories"]
    return {
        "report": lambda: ej.report(problem, f"{folder}/report.html", tolerance=1e-2),
        "simulate": lambda: ej.simulate(problem),
        "solve": lambda: ej.solve(problem, tolerance=1e-2),
        "sensitivity": lambda: ej.sensitivity(problem, tolerance=1e-2),
        "sweep": lambda: ej.sweep(problem, near, samples=4, gradient=not problem.noise, outputs=outputs),
        "optimised sweep": lambda: ej.sweep(problem, near, samples=2, optimize=True, starts=1, tolerance=1e-2),
        "solve_robust": lambda: ej.solve_robust(problem, near, samples=2, tolerance=1e-2),
        "compare": lambda: ej.compare(problem, tolerance=1e-2),
        "fit": fit,
        "equilibria": functools.partial(ej.equilibria, problem),
        "bifurcations": functools.partial(ej.bifurcations, problem, near),
        "verify": lambda: ej.verify(problem),
        "forward_backward": lambda: ej.forward_backward(problem, tolerance=1e-2),
        "policy": lambda: ej.policy(problem, tolerance=1e-2),
    }


def second_cases(kind, problem, folder):
    """Where the table says "partly", the case that goes the other way."""
    steady = ("equilibria", "bifurcations")
    if kind == "Seasons and jumps in time":
        return {verb: functools.partial(verbs(problem, folder)[verb], average=True) for verb in steady}
    if kind == "Scheduled pulses":
        calls = verbs(load(sprayed("at = [1, 3]"), folder), folder)
        return {verb: calls[verb] for verb in steady}
    if kind == "Thresholds on a state":
        # No path need cross a jump in the terminal cost, so the search cannot follow it.
        calls = verbs(problem.replace(level=2, terminal_cost=lambda t, x, p: 1.0 * (sum(x.values()) > 2)), folder)
        never_crossed = verbs(problem.replace(level=2), folder)
        cases = {verb: calls[verb] for verb in ("solve", "sensitivity", "optimised sweep", "compare")}
        return cases | {verb: never_crossed[verb] for verb in ("solve_robust", "forward_backward")}
    return {}


def failure_of(result):
    if hasattr(result, "ecojax"):
        return " ".join(result.status.values[~result.ok.values])
    if hasattr(result, "strategies"):
        # The last with free controls has them all. The others need not be able to meet a constraint.
        return failure_of([strategy for strategy in result.strategies if not strategy.constant][-1])
    if hasattr(result, "holds"):
        return "" if result.holds else "a claim does not hold"
    return "" if not hasattr(result, "status") or result.status.ok else str(result.status)


def run(kind, folder):
    told = set()
    robust._FRESH_MEMBERS = 16
    if kind in SWEPT_AS_MANY:
        warm_start.FEW_MEMBERS = 0

    def telling(verb, call):
        def told_call(*arguments, **options):
            told.add(verb)
            try:
                result = call(*arguments, **options)
            except ej.InputError as error:
                print(f"{verb}: refused. {error}", flush=True)
                raise
            repr(result)
            print(f"{verb}: failed. {why}" if (why := failure_of(result)) else f"{verb}: done", flush=True)
            return result

        return told_call

    def attempt(verb, call):
        try:
            return telling(verb, call)()
        except ej.InputError:
            return None

    example = ARRAYS if kind == "arrays" else KINDS[kind]
    problem = load(example, folder)
    derived = attempt("derive", lambda: WriteUp(problem).claims())
    if derived and isinstance(example, str) and "[claims]" not in example:
        problem = load(f"{example}\n{derived}", folder)

    # The report calls these. Watching it spares compiling them again.
    reports = importlib.import_module("ecojax.reports.report")
    watched = {verb: verb for verb in ("equilibria", "verify", "sensitivity", "compare")} | dict(
        solve_to_the_end="solve"
    )
    with mock.patch.multiple(reports, **{k: telling(verb, getattr(reports, k)) for k, verb in watched.items()}):
        for verb, call in verbs(problem, folder).items():
            if verb not in told:
                attempt(verb, call)
    for verb, call in second_cases(kind, problem, folder).items():
        attempt(verb, call)


if __name__ == "__main__":
    gc.set_threshold(200_000)
    run(*sys.argv[1:])
