"""A fit with its profiles beside SciPy, and a posterior beside NumPyro over `diffeqsolve`.

Give the path of a table with the columns year, hare and lynx, such as the Hudson's Bay Company's pelts of 1900 to 1920
in thousands. Without one, counts are drawn from the model.
"""

from timing import header, race, row, use_cores

use_cores(1)

import os  # noqa: E402
import sys  # noqa: E402

PLAIN_ENVIRONMENT = dict(os.environ)

import ecojax as ej  # noqa: E402

# isort: split
import pickle  # noqa: E402
import subprocess  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from lynx_numpyro import PRIORS, by_numpyro, sampling  # noqa: E402
from scipy import integrate, optimize, stats  # noqa: E402

from ecojax.estimation.posterior import diagnostics  # noqa: E402

DAYS = np.arange(1.0, 15)


class Outbreak(ej.Model):
    states = ("S", "I")
    beta: float = 1.0
    gamma: float = 0.3

    def rates(self, t, x, u):
        infection = self.beta * x.S * x.I / 1000
        return dict(S=-infection, I=infection - self.gamma * x.I)


class LynxAndHare(ej.Model):
    states = ("H", "L")
    alpha: float = 0.55
    beta: float = 0.028
    gamma: float = 0.8
    delta: float = 0.024

    def rates(self, t, x, u):
        return dict(H=(self.alpha - self.beta * x.L) * x.H, L=(self.delta * x.H - self.gamma) * x.L)


def infected(logs):
    beta, gamma = np.exp(logs)

    def rates(t, y):
        infection = beta * y[0] * y[1] / 1000
        return -infection, infection - gamma * y[1]

    return integrate.solve_ivp(rates, (0, 14), [999, 1], t_eval=DAYS, rtol=1e-8, atol=1e-10, method="DOP853").y[1]


def intervals_by_scipy(counts):
    """Find each end by the secant method from where the curvature puts it, which takes few runs."""
    best = optimize.least_squares(lambda logs: infected(logs) - counts, np.log([1.0, 0.3]))
    freedom, t = counts.size - 2, stats.t.ppf(0.975, counts.size - 2)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / freedom)

    def excess(value, j):
        rest = optimize.least_squares(
            lambda other: infected(np.insert(other, j, value)) - counts, best.x[1 - j], ftol=1e-5, xtol=1e-5
        )
        return np.sqrt(freedom * (rest.cost / best.cost - 1)) - t

    def end(j, sign):
        near, far = (best.x[j] + sign * share * t * errors[j] for share in (0.95, 1.05))
        return optimize.root_scalar(excess, (j,), x0=near, x1=far, xtol=1e-4).root

    return np.exp([[end(j, -1), end(j, 1)] for j in range(2)])


def profiles():
    counts = infected(np.log([1.7, 0.45])) + np.random.default_rng(0).normal(0, 8, DAYS.size)
    data, problem = pd.DataFrame(dict(day=DAYS, ill=counts)), ej.Problem(Outbreak(), initial=dict(S=999, I=1))

    def intervals(**options):
        found = ej.fit(problem, data, time="day", observe=dict(I="ill"), estimate=["beta", "gamma"], **options)
        return list(found.intervals().values())

    entrants = {"ecojax, one start": lambda: intervals(starts=1), "ecojax, whole search": intervals}
    times, found = race(entrants | {"SciPy, one start": lambda: intervals_by_scipy(counts)})
    row("fit with profiles", "seconds", "intervals")
    for name, time in times.items():
        row(name, time, np.round(found[name], 4).tolist())


def posterior():
    problem = ej.Problem(LynxAndHare(), initial=dict(H=34, L=6), start=1900, horizon=20, weights=dict(s_H=0.3, s_L=0.3))
    years = np.arange(1900.0, 1921)
    if sys.argv[1:]:
        data = pd.read_csv(sys.argv[1], comment="#")[["year", "hare", "lynx"]]
    else:
        run, noise = ej.simulate(problem, times=years).states, np.random.default_rng(0).lognormal(0, 0.25, (2, 21))
        data = pd.DataFrame(dict(year=years, hare=run.H * noise[0], lynx=run.L * noise[1]))
    seen = {
        column: ej.Observation(value=state, errors="lognormal", scatter=f"s_{state}")
        for column, state in dict(hare="H", lynx="L").items()
    }
    priors = {name: f"{kind}({centre}, {spread})" for name, (kind, centre, spread) in PRIORS.items()}

    found = ej.fit(problem, data, time="year", observations=seen, estimate=list(PRIORS))

    def ours(draws):
        return vars(found.posterior(priors, chains=2, draws=draws // 2).draws)

    given = data.to_numpy(float), dict(found.estimates)

    def apart():
        """In a process of its own, NumPyro has none of the flags that ecojax gives XLA."""
        call = "pickle.dump(by_numpyro(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
        command = [sys.executable, "-c", f"import pickle, sys; from lynx_numpyro import by_numpyro; {call}"]
        options = dict(env=PLAIN_ENVIRONMENT, cwd=Path(__file__).parent, input=pickle.dumps((*given, 4000)))
        return pickle.loads(subprocess.check_output(command, **options))

    entrants = {"ecojax": lambda: sampling(ours, 40_000), "NumPyro": apart}
    row("posterior", "seconds", "least effective size", "a second", "mean of alpha")
    for name, run in (entrants | {"NumPyro with ecojax's flags": lambda: by_numpyro(*given, 8000)}).items():
        time, draws = run()
        least = min(diagnostics(np.asarray(draws[k]))[1] for k in PRIORS)
        row(name, time, round(least), round(least / time), float(draws["alpha"].mean()))


header("Fitting")
profiles()
posterior()
