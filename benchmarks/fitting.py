"""A fit with its profiles beside SciPy, and a posterior beside NumPyro over `diffeqsolve`.

Give the path of a table with the columns year, hare and lynx, such as the Hudson's Bay Company's pelts of 1900 to 1920
in thousands. Without one, counts are drawn from the model.
"""

from timing import header, race, row, seconds, use_cores

use_cores(1)

import sys  # noqa: E402

import ecojax as ej  # noqa: E402

# isort: split
import diffrax  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro  # noqa: E402
import numpyro.distributions as dist  # noqa: E402
import pandas as pd  # noqa: E402
from scipy import integrate, optimize, stats  # noqa: E402

from ecojax.estimation.posterior import diagnostics  # noqa: E402

DAYS = np.arange(1.0, 15)
# Carpenter's case study for Stan has these priors, each cut off at 0.
PRIORS = dict(alpha=("normal", 1, 0.5), gamma=("normal", 1, 0.5), beta=("normal", 0.05, 0.05))
PRIORS |= dict(delta=("normal", 0.05, 0.05), H=("lognormal", np.log(10), 1), L=("lognormal", np.log(10), 1))
PRIORS |= dict(s_H=("lognormal", -1, 1), s_L=("lognormal", -1, 1))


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


def numpyro_model(data):
    def prior(kind, centre, spread):
        return dist.LogNormal(centre, spread) if kind == "lognormal" else dist.TruncatedNormal(centre, spread, low=0)

    p = {name: numpyro.sample(name, prior(*parts)) for name, parts in PRIORS.items()}

    def rates(t, y, _):
        return y * jnp.stack([p["alpha"] - p["beta"] * y[1], p["delta"] * y[0] - p["gamma"]])

    run = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        *data[[0, -1], 0],
        None,
        jnp.stack([p["H"], p["L"]]),
        saveat=diffrax.SaveAt(ts=data[:, 0]),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        max_steps=1000,
        throw=False,
    )
    numpyro.sample("pelts", dist.LogNormal(jnp.log(run.ys), jnp.stack([p["s_H"], p["s_L"]])), obs=data[:, 1:])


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

    def ours():
        found = ej.fit(problem, data, time="year", observations=seen, estimate=list(PRIORS))
        return found.estimates, vars(found.posterior(priors).draws)

    # NumPyro is given the best fit as its start, and a dense mass matrix.
    start = numpyro.infer.init_to_value(values=dict(ours()[0]))
    sampler = numpyro.infer.NUTS(numpyro_model, dense_mass=True, init_strategy=start)
    chain = numpyro.infer.MCMC(sampler, num_warmup=500, num_samples=1000, progress_bar=False, jit_model_args=True)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, time, **_: compiling.append(time * event.endswith("backend_compile_duration"))
    )

    def theirs():
        chain.run(jax.random.key(0), jnp.asarray(data.to_numpy(float)))
        return jax.block_until_ready(chain.get_samples(group_by_chain=True))

    row("posterior, without compiling", "seconds", "least effective size", "a second", "mean of alpha")
    for name, sample in {"ecojax, 4 chains": lambda: ours()[1], "NumPyro, 1 chain": theirs}.items():
        compiling.clear()
        time, draws = seconds(sample)
        least, time = min(diagnostics(np.asarray(draws[k]))[1] for k in PRIORS), time - sum(compiling)
        row(name, time, round(least), least / time, float(draws["alpha"].mean()))


header("Fitting")
profiles()
posterior()
