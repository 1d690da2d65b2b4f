"""`[age]` in a model file, against closed forms and the same models in Python."""

import math

import pytest
from helpers import ROOT, from_text

import ecojax as ej
from ecojax.files.export import exported

import jax  # isort: skip  (importing ecojax must come first)
import jax.numpy as jnp  # isort: skip

VOLES = (ROOT / "tests" / "formats" / "model-7.toml").read_text(encoding="utf-8")
CLAIMS = """
[claims.costates]
density = "q"
[claims.adjoint]
q = "(deaths + trapping)*q - births*q_0"
[claims.transversality]
q = "1"
[claims.controls]
trapping = "integral(years, q*density)/2"
"""


def test_a_population_grows_at_its_malthusian_rate():
    problem = from_text(VOLES)
    assert ej.simulate(problem, dict(trapping=0.1)).cost == pytest.approx(0.02 + 100 * math.exp(0.8), rel=1e-5)


def test_the_maximum_age_follows_its_parameter():
    def offspring(oldest):
        return ej.reproduction_number(from_text(VOLES).replace(oldest=oldest))

    value, slope = jax.value_and_grad(offspring)(3.0)
    assert (value, slope) == pytest.approx((3.5 * (1 - math.exp(-0.6)), 0.7 * math.exp(-0.6)), rel=1e-5)


def test_a_paper_is_written_out_and_read_back():
    problem = ej.load("yi2025")
    again = from_text(exported(from_text(exported(problem))))
    assert ej.simulate(again, dict(u=1)).cost == pytest.approx(854.045, rel=1e-5)
    assert again.model.target_density(jnp.ones(1)) == pytest.approx(problem.model.target_density(jnp.ones(1)))


def test_ages_that_python_mixes_by_itself_are_not_written_out():
    for cost in (lambda t, x, p: x.density[0], lambda t, x, p: jnp.sum(x.density)):
        with pytest.raises(ej.InputError, match="cannot be written out"):
            exported(ej.load("yi2025").replace(terminal_cost=cost))


@pytest.mark.slow
def test_claims_about_the_density_are_checked():
    assert [claim.holds for claim in ej.verify(from_text(VOLES + CLAIMS)).claims] == [True] * 3
    wrong = ej.verify(from_text(VOLES + CLAIMS.replace("births*q_0", "births*q")))
    assert [claim.holds for claim in wrong.claims] == [False, True, True]


@pytest.mark.slow
def test_an_integral_within_a_branch_has_its_derivative():
    text = VOLES.replace('"births"', '"if(years > 0.5, births/(1 + integral(years, years*density)/100), 0)"')
    problem = from_text(text)

    def cost(births):
        return ej.cost(problem.replace(births=births))

    assert jax.grad(cost)(0.7) == pytest.approx((cost(0.7001) - cost(0.6999)) / 2e-4, rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("integral(years, density)", "density", "'density' varies with age. Put it within integral.years"),
        ("integral(years, density)", "integral(density)", "takes the age first"),
        ("integral(years, density)", "density(years)", "write density alone"),
        ('max = "oldest"', 'max = "years"', "'years' varies with age"),
        ('max = "oldest"', "max = 0", "maximum age must be positive"),
        ('max = "oldest"', "", "needs a line max"),
        ("oldest = 4", "oldest = { times = [0, 1], values = [3, 4] }", "varies in time"),
        ("100, 0)", "population, 0)", "cannot depend on 'population'"),
        ("100, 0)", "1/integral(years, 1), 0)", "cannot hold an integral"),
        ("oldest = 4", "oldest = 4, population = 1", "used twice"),
        ('"births"', '"births*population(t - 1)"', "delays"),
    ],
)
def test_mistakes_are_named(old, new, words):
    with pytest.raises(ej.InputError, match=words):
        from_text(VOLES.replace(old, new))
