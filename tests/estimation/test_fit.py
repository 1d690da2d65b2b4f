import numpy as np
import pandas as pd
import pytest
from helpers import GROWTH, answer, logistic, model_file

import ecojax as ej

TIMES = np.sort(np.random.default_rng(0).uniform(0.2, 9, 40))
GUESS = GROWTH.replace(r=0.6, K=300, n=10)
TRUTH = logistic(TIMES, 1.0, 500, 10)
NOISE = {
    "normal": lambda random: TRUTH + 8 * random.normal(size=40),
    "lognormal": lambda random: TRUTH * np.exp(0.1 * random.normal(size=40)),
    "poisson": lambda random: random.poisson(TRUTH),
    "negative-binomial": lambda random: random.negative_binomial(30, 30 / (30 + TRUTH)),
}


def fitted(values, problem=GUESS, **options):
    options = dict(time="t", observe=dict(n="count"), estimate=["r", "K"], starts=1) | options
    return ej.fit(problem, pd.DataFrame(dict(t=TIMES, count=values)), **options)


@pytest.mark.slow
@pytest.mark.parametrize("errors", NOISE)
def test_intervals_cover_the_truth_about_95_times_in_100(errors):
    random, covered = np.random.default_rng(1), []
    for _ in range(200):
        found = fitted(NOISE[errors](random), errors=errors)
        assert found.status == "converged"
        covered += [
            found.intervals()[name][0] < truth < found.intervals()[name][1] for name, truth in dict(r=1, K=500).items()
        ]
    assert 0.91 <= np.mean(covered) <= 0.985


def test_exact_data_with_gaps_give_the_truth_and_a_problem():
    found = fitted(
        np.where(np.arange(40) % 7, TRUTH, np.nan),
        GUESS.replace(n=3),
        estimate=["r", "K", "n"],
        bounds=dict(r=(0.1, 2)),
    )
    assert found.status == "converged"
    assert dict(found.estimates) == pytest.approx(dict(r=1, K=500, n=10), rel=1e-6)
    assert found.problem.values.K == found.estimates.K
    assert found.plot().axes[0].get_ylabel() == "count"


def test_counts_per_period():
    ends = np.arange(1.0, 10)
    data = pd.DataFrame(dict(week=ends, born=np.diff(logistic(np.arange(10), 1.0, 500, 10)))).sample(
        frac=1, random_state=0
    )
    data.loc[3, "born"] = np.nan
    found = ej.fit(GUESS, data, time="week", incidence={"r*n*(1 - n/K)": "born"}, estimate=["r", "K"])
    assert dict(found.estimates) == pytest.approx(dict(r=1, K=500), rel=1e-6)


@pytest.mark.slow
def test_names_that_cannot_be_told_apart_are_named():
    problem = GUESS.replace(weights=dict(seen=0.5))
    with pytest.warns(UserWarning, match="cannot pin down K, n, seen"):
        found = fitted(
            NOISE["normal"](np.random.default_rng(0)),
            problem,
            observe={"seen*n": "count"},
            estimate=["r", "K", "n", "seen"],
        )
    assert np.isfinite(found.standard_errors.r)
    assert np.isinf(found.standard_errors.K)


def test_the_uncertainty_feeds_a_sweep():
    found = fitted(NOISE["normal"](np.random.default_rng(0)))
    assert float(ej.sweep(found.problem, found, samples=2000).K.std()) == pytest.approx(
        found.standard_errors.K, rel=0.06
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(problem=GUESS.replace(start=-1900)), "--set start="),
        (dict(errors="poisson"), "need counts"),
        (dict(estimate=["k"]), "Did you mean 'K'"),
    ],
)
def test_bad_requests_are_refused(change, words):
    with pytest.raises(ej.InputError, match=words):
        fitted(TRUTH, **change)


def test_the_command_fits_dated_rows_and_keeps_the_comments(tmp_path):
    model = model_file(tmp_path, '# mine\n[states]\nn = 8\n[parameters]\nr = 0.3  # per day\n[equations]\nn = "-r*n"\n')
    (tmp_path / "d.csv").write_text("Date;Left\n14.03.2020;2,0\n13.03.2020;4\n12.03.2020;8\n16.03.2020;0,5\n")
    found = answer(
        "fit",
        model,
        tmp_path / "d.csv",
        "--time",
        "date",
        "--observe",
        "n=left",
        "--estimate",
        "r",
        "--out",
        tmp_path / "new.toml",
    )
    assert found["estimates"]["r"] == pytest.approx(np.log(2))
    assert (tmp_path / "new.toml").read_text() == model.read_text().replace("0.3", repr(found["estimates"]["r"]))


@pytest.mark.slow
def test_a_frequency_is_sought_among_its_many_minima(tmp_path):
    text = 'states = { x = 0 }\nparameters = { w = 5.6 }\nequations = { x = "w*cos(w*t)" }'
    problem, time = ej.load(model_file(tmp_path, text)), np.linspace(0.1, 30, 150)
    options = dict(data=pd.DataFrame(dict(t=time, x=np.sin(5 * time))), time="t", observe=dict(x="x"), estimate="w")
    assert ej.fit(problem, starts=1, **options).deviance > 1
    assert ej.fit(problem, **options).estimates.w == pytest.approx(5)
