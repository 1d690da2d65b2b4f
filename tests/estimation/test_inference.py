"""Intervals, draws, forecasts and posteriors, against closed forms and by how often they hold the truth."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import GROWTH, ROOT, answer, command, logistic, model_file
from scipy import integrate, stats

import ecojax as ej

pytestmark = pytest.mark.filterwarnings("ignore:.*(running total|nothing uses)")
TIMES = np.linspace(0.25, 10, 40)
TRUTH = logistic(TIMES, 1.0, 500, 10)
GUESS = GROWTH.replace(r=0.6, K=300, n=10)
LINE = 'states = { x = 1 }\nparameters = { b = 1, s = 0.5 }\nequations = { x = "b" }\n'


def runs(random):
    noise = 8 * random.normal(size=40)
    for i in range(1, 40):
        noise[i] = 0.7 * noise[i - 1] + 0.51**0.5 * noise[i]
    return TRUTH + noise


# Each with the errors that it is fitted with.
SCATTERS = {
    "even": (lambda random: TRUTH + 8 * random.normal(size=40), None),
    "counts": (lambda random: random.poisson(TRUTH), None),
    "proportional": (lambda random: TRUTH * np.exp(0.15 * random.normal(size=40) - 0.15**2 / 2), None),
    "overdispersed": (lambda random: random.negative_binomial(20, 20 / (20 + TRUTH)), "poisson"),
    "negative binomial": (lambda random: random.negative_binomial(20, 20 / (20 + TRUTH)), "negative-binomial"),
    "running total": (lambda random: 10 + random.poisson(np.diff(TRUTH, prepend=10)).cumsum(), None),
    "in runs": (runs, None),
}


def fitted(values, problem=GUESS, **options):
    options = dict(time="t", observe=dict(n="count"), estimate=["r", "K"], starts=1) | options
    return ej.fit(problem, pd.DataFrame(dict(t=TIMES, count=values)), **options)


@pytest.fixture
def line(tmp_path):
    """x = x(0) + b t, and twelve observations of it."""
    time = np.arange(1.0, 13)
    data = pd.DataFrame(dict(t=time, y=2 + 0.8 * time + 0.5 * np.random.default_rng(3).normal(size=12)))
    return ej.load(model_file(tmp_path, LINE)), data


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCATTERS)
def test_intervals_hold_the_truth_whatever_the_scatter(kind):
    (draw, errors), random, held = SCATTERS[kind], np.random.default_rng(1), []
    for _ in range(200):
        intervals = fitted(draw(random), errors=errors).intervals()
        held.append([intervals.r[0] < 1 < intervals.r[1], intervals.K[0] < 500 < intervals.K[1]])
    # Runs that are too weak to prove in 40 residuals still narrow an interval.
    assert (0.85 if kind == "in runs" else 0.9) <= np.mean(held, axis=0).min()
    assert np.mean(held) <= 0.99


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCATTERS)
def test_a_forecast_holds_the_data_to_come(kind):
    (draw, errors), random, held = SCATTERS[kind], np.random.default_rng(2), []
    for _ in range(40):
        values = draw(random)
        band = fitted(values, errors=errors, between=(None, 7.5)).forecast(10).bands["count"]
        held += list((band.lower <= values[30:]) & (values[30:] <= band.upper))
    assert 0.88 <= np.mean(held) <= 0.995


def test_a_straight_line_has_the_textbooks_intervals_and_forecast(line):
    problem, data = line
    found = ej.fit(problem, data, time="t", observe=dict(x="y"), estimate=["x", "b"], starts=1)
    exact, t = stats.linregress(data.t, data.y), stats.t.ppf(0.975, 10)
    assert found.intervals().b == pytest.approx(exact.slope + t * exact.stderr * np.array([-1, 1]), rel=1e-4)
    assert found.intervals(0.5).b[1] == pytest.approx(exact.slope + stats.t.ppf(0.75, 10) * exact.stderr, rel=1e-4)
    squares = np.sum((data.y - exact.intercept - exact.slope * data.t) ** 2)
    assert found.log_likelihood == pytest.approx(-6 * (np.log(2 * np.pi * squares / 12) + 1))
    assert pytest.approx(2 * 3 - 2 * found.log_likelihood) == found.AIC

    centre, leverage = exact.intercept + 15 * exact.slope, 1 / 12 + (15 - 6.5) ** 2 / 143
    reach = t * np.sqrt(squares / 10 * np.array([leverage, 1 + leverage]))
    assert found.derive("x + 15*b")["x + 15*b"].interval == pytest.approx(
        centre + reach[0] * np.array([-1, 1]), rel=1e-4
    )
    forecast = found.forecast(15)
    assert forecast.time.tolist() == [13, 14, 15]
    band = forecast.bands["y"]
    assert [band.lower[-1], band.upper[-1]] == pytest.approx(centre + reach[1] * np.array([-1, 1]), abs=0.08 * reach[1])


def test_a_count_has_its_own_lopsided_profile_and_draws(tmp_path):
    """Three events in three days. With a flat prior on its logarithm the rate is gamma(3, 3)."""
    problem = ej.load(model_file(tmp_path, LINE + '[observations]\ny = { incidence = "b", errors = "poisson" }'))
    found = ej.fit(problem, pd.DataFrame(dict(t=[1, 2, 3], y=[2, 0, 1])), time="t", estimate="b", starts=1)
    ends = np.array(found.intervals().b)
    assert 6 * (ends - 1 - np.log(ends)) == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, rel=1e-3)
    assert stats.kstest(found.sample(2000).b, stats.gamma(3, scale=1 / 3).cdf).pvalue > 0.01


@pytest.mark.slow
def test_draws_have_the_intervals_that_allow_for_the_scatter():
    found = fitted(SCATTERS["proportional"][0](np.random.default_rng(0)))
    assert "the scatter changes with the prediction" in found.notes[0]
    draws = found.sample(4000).quantile([0.025, 0.975])
    for name, (low, high) in vars(found.intervals()).items():
        assert draws[name].tolist() == pytest.approx([low, high], abs=0.1 * (high - low))


@pytest.mark.slow
def test_what_the_data_do_fix_is_named_and_draws_follow_its_ridge(line):
    problem, data = line
    options = dict(time="t", observe={"2 + s*b*t": "y"}, estimate=["b", "s"], bounds=dict(s=(0.01, 1)))
    with pytest.warns(UserWarning, match="cannot pin down b, s"):
        found = ej.fit(problem, data, **options)
    slope = np.sum((data.y - 2) * data.t) / np.sum(data.t**2)
    assert found.combinations["b*s"].estimate == pytest.approx(slope)
    assert found.intervals().s == (0.01, 1)
    draws = found.sample(1000)
    assert draws.s.min() < 0.02 < 0.5 < draws.s.max()
    assert (draws.b * draws.s).quantile([0.025, 0.975]).tolist() == pytest.approx(
        found.combinations["b*s"].interval, rel=0.01
    )


@pytest.mark.slow
def test_an_estimate_on_its_bound_is_named_and_is_not_vague(line):
    problem, data = line
    with pytest.warns(UserWarning, match="b is on its bound"):
        found = ej.fit(problem, data.assign(y=20 - data.y), time="t", observe=dict(x="y"), estimate=["x", "b"])
    assert (found.status, found.on_bounds, found.unidentified) == ("converged", ("b",), ())
    assert found.intervals().b[0] == 0


@pytest.mark.slow
def test_wide_bounds_and_a_far_origin_change_nothing(tmp_path):
    text = """states = {{ x = 0 }}
    parameters = {{ k = 300, day = {} }}
    equations = {{ x = "k*(1 + tanh(t - day))" }}
    problem = {{ start = {} }}"""
    truth = 0.02 * (TIMES + np.log(np.cosh(TIMES - 4) / np.cosh(4))) + 0.002 * np.random.default_rng(0).normal(size=40)

    def interval(start, **options):
        problem, data = (
            ej.load(model_file(tmp_path, text.format(start + 7, start))),
            pd.DataFrame(dict(t=start + TIMES, x=truth)),
        )
        found = ej.fit(problem, data, time="t", observe=dict(x="x"), estimate=["k", "day"], **options).intervals()
        return [*found.k, *(np.array(found.day) - start)]

    plain = interval(0)
    assert plain[2] < 4 < plain[3]
    assert interval(45000) == pytest.approx(plain, rel=1e-4)
    assert interval(0, bounds=dict(k=(1e-30, 1e30), day=(-1e9, 1e9))) == pytest.approx(plain, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "thousands"), [(86400, 1), (1, 1e-12)])
def test_guesses_in_other_units_lead_to_the_same_fit(seconds, thousands):
    data = pd.DataFrame(dict(t=seconds * TIMES, count=thousands * TRUTH))
    found = ej.fit(GUESS, data, time="t", observe=dict(n="count"), estimate=["r", "K", "n"]).estimates
    assert [found.r * seconds, found.K / thousands] == pytest.approx([1, 500], rel=1e-4)


@pytest.mark.slow
def test_the_day_of_a_pulse_is_known_to_within_its_two_rows(tmp_path):
    text = """states = { x = 1 }
    parameters = { day = 4.3, r = 0.1 }
    equations = { x = "r" }
    pulses = [{ at = ["day"], change = { x = "x + 1" } }]"""
    time = np.arange(1.0, 13)
    data = pd.DataFrame(dict(t=time, x=1 + 0.1 * time + (time > 6.5) + 0.01 * np.random.default_rng(0).normal(size=12)))
    found = ej.fit(ej.load(model_file(tmp_path, text)), data, time="t", observe=dict(x="x"), estimate=["day", "r"])
    assert found.intervals().day == pytest.approx((6, 7), abs=0.01)


@pytest.mark.slow
def test_an_oscillator_is_found_from_a_far_guess(tmp_path):
    text = """states = { X = 1, Y = 1 }
    parameters = { A = 5, B = 5 }
    equations = { X = "A + X^2*Y/2 - B*X - X", Y = "B*X - X^2*Y/2" }"""
    time = np.linspace(0, 60, 150)

    def rates(t, z):
        return [1 + z[0] ** 2 * z[1] / 2 - 3 * z[0], 2 * z[0] - z[0] ** 2 * z[1] / 2]

    truth = integrate.solve_ivp(rates, (0, 60), [1, 1], t_eval=time, rtol=1e-10).y[0]
    data = pd.DataFrame(dict(t=time, X=truth + 0.02 * np.random.default_rng(0).normal(size=150)))
    found = ej.fit(ej.load(model_file(tmp_path, text)), data, time="t", observe=dict(X="X"), estimate=["A", "B"])
    assert dict(found.estimates) == pytest.approx(dict(A=1, B=2), rel=0.01)


@pytest.mark.slow
def test_an_age_model_gets_the_cells_that_it_needs():
    class Cohort(ej.AgeModel):
        max_age: float = 100.0
        b: float = 1.0

        def mortality(self, a, t, x, u):
            return self.b * x.population

        def fertility(self, a, t, x, u):
            return 0.0

        def initial_density(self, a):
            return (a < 50) / 50

    data = pd.DataFrame(dict(t=4 * TIMES[:10], count=1 / (1 + 12 * TIMES[:10])))
    found = ej.fit(ej.Problem(Cohort()), data, time="t", observe=dict(population="count"), estimate="b", starts=1)
    assert found.problem.model.cells > 200
    assert found.estimates.b == pytest.approx(3, rel=3e-4)


@pytest.mark.slow
def test_a_conjugate_posterior_is_sampled(tmp_path):
    """A gamma(2, 1) prior and 12 events in 4 days give gamma(14, 5)."""
    text = LINE + '[observations]\ny = { incidence = "b", errors = "poisson" }\n[priors]\nb = "gamma(2, 2*s)"'
    (tmp_path / "d.csv").write_text("t,y\n1,2\n2,5\n3,1\n4,4\n")
    run = "fit", model_file(tmp_path, text), tmp_path / "d.csv", "--time", "t", "--posterior"
    found = answer(*run, "--draws", tmp_path / "draws.nc", "--forecast", 5)
    exact, b = stats.gamma(14, scale=1 / 5), found["posterior"]["b"]
    assert [b["mean"], b["sd"], b["lower"], b["upper"]] == pytest.approx(
        [exact.mean(), exact.std(), *exact.interval(0.95)], rel=0.06
    )
    assert (found["status"], found["divergences"]) == ("converged", 0)
    assert b["rhat"] < 1.01
    assert found["forecast"]["y"]["upper"] == [stats.nbinom.ppf(0.975, 14, 5 / 6)]
    assert dict(xr.load_dataset(tmp_path / "draws.nc").b.sizes) == dict(chain=4, draw=1000)


@pytest.mark.slow
def test_a_posterior_is_cut_off_at_bounds_and_samples_an_unnamed_scatter(line):
    problem, data = line
    found = ej.fit(
        problem.replace(x=2, b=0.9), data, time="t", observe=dict(x="y"), estimate="b", bounds=dict(b=(0.8, 5))
    )
    draws, grid = found.posterior(dict(b="uniform(0, 2)")).draws, np.linspace(0.8, 2, 4001)
    # The scatter integrates out to a power of the sum of squares.
    weights = np.sum((data.y.values - 2 - grid[:, None] * data.t.values) ** 2, axis=1) ** -6.0
    assert draws.b.min() >= 0.8
    assert draws.b.mean() - 0.8 == pytest.approx(np.average(grid, weights=weights) - 0.8, rel=0.1)
    assert 0.4 < draws["sd of y"].mean() < 1.2


@pytest.mark.slow
def test_too_few_draws_give_a_failing_status_and_go_nowhere(line):
    problem, data = line
    posterior = ej.fit(problem, data, time="t", observe=dict(x="y"), estimate="b", starts=1).posterior(
        chains=2, draws=20
    )
    assert posterior.status == "unmixed"
    with pytest.raises(ej.InputError, match="draws cannot be used"):
        posterior.sample(10)


PEST = """states = { n = 10 }
controls = { u = [0, 1] }
parameters = { r = 0.6, K = 300 }
equations = { n = "r*n*(1 - n/K) - u*n" }
problem = { horizon = 5, running = "n + 400*u^2" }
observations = { count = { value = "n", errors = "negative-binomial" } }
"""


@pytest.mark.slow
def test_a_saved_fit_goes_to_each_command(tmp_path):
    model, saved = model_file(tmp_path, PEST), tmp_path / "pest.fit"
    pd.DataFrame(dict(t=TIMES, count=SCATTERS["overdispersed"][0](np.random.default_rng(0)))).to_csv(tmp_path / "d.csv")
    figures = [part for kind in ("out", "profiles", "residuals") for part in (f"--{kind}", tmp_path / f"{kind}.png")]
    found = answer("fit", model, tmp_path / "d.csv", "--time", "t", "--estimate", "r,K", "--out", saved, *figures)
    assert ej.open_fit(saved).sample(4000).r.quantile(0.975) == pytest.approx(found["intervals"]["r"][1], rel=0.01)
    assert answer("sweep", model, "--fit", saved, "--samples", 64)["members"] == 64
    assert answer("robust", model, "--fit", saved, "--samples", 8)["status"] == "converged"
    chances = answer("compare", model, "--fit", saved, "--chances", tmp_path / "c.png")["acceptability"]["chances"]
    assert (chances["no control"][0], chances["no control"][-1]) == (1, 0)
    assert command("report", model, "--fit", saved, "--out", tmp_path / "r.html").exit_code == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "The cost over the values that the data allow" in page
    assert "The chance that each strategy is best" in page
    refusal = command("sweep", model_file(tmp_path, PEST.replace("n = 10", "n = 20")), "--fit", saved).stderr
    assert "made with n = 10, and this model has 20" in refusal
    assert answer("sweep", model, "--fit", saved, "--set", "n=20", "--samples", 64)["members"] == 64
    assert "--set cannot change it too" in command("sweep", model, "--fit", saved, "--set", "r=2").stderr


@pytest.mark.slow
def test_the_chance_of_being_best_is_that_of_a_closed_form(tmp_path):
    """The best control is a = 1, which spends 1 and averts 2 a. It pays where a > 1/(2 willingness)."""
    text = 'states = { x = 0 }\ncontrols = { u = [0, 5] }\nparameters = { a = 1 }\nequations = { x = "-2*a*u" }\n'
    problem = ej.load(model_file(tmp_path, text + 'problem = { horizon = 1, running = "u^2", terminal = "x" }'))
    chances = ej.compare(problem, vary=dict(a=(0, 2)), trade_off=0).acceptability([0.2, 0.5, 1])
    assert chances["u"].tolist() == pytest.approx([0, 0.5, 0.75], abs=0.01)


def test_a_fit_in_format_1_opens(tmp_path):
    path = ROOT / "tests" / "formats" / "fit-1.fit"
    saved = ej.open_fit(path)
    assert list(saved.estimates) == list(saved.sample(3)) == ["r", "K"]
    assert (
        saved.to_pandas().loc["r", "2.5%"] < saved.estimates.r == json.loads(path.read_text())["table"]["estimate"][0]
    )
    assert saved.plot().axes[0].get_ylabel() == "count"
    with pytest.raises(ej.InputError, match="not a fit that ecojax saved"):
        ej.open_fit(model_file(tmp_path, PEST))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('observations = { y = { value = "z" } }', "observations. y.*'z'"),
        ('observations = { y = { value = "x", incidence = "b" } }', "needs one of"),
        ('observations = { y = { value = "x", errors = "poisson", scatter = "s" } }', "no scatter"),
        ('priors = { b = "lognormal(1)" }', "two arguments"),
        ('priors = { b = "cauchy(0, 1)" }', "distribution 'cauchy'"),
        ('priors = { c = "normal(0, 1)" }', "'c'"),
    ],
)
def test_a_mistake_in_observations_or_priors_is_named(lines, words, tmp_path):
    with pytest.raises(ej.InputError, match=words):
        ej.load(model_file(tmp_path, LINE + lines))
