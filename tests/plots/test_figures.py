import io

import numpy as np
import pytest
from helpers import model_file
from PIL import Image

import ecojax as ej
from ecojax.plots.look import typeset

GROWING = r"""
title = 'Costs in $ and \pounds, and $x_'
states = { z_h = 1e-9, a = 1 }
controls = { u = [0, 2] }
parameters = { beta_hv = 2, decay = 0.1 }
equations = { z_h = "beta_hv*z_h", a = "-(decay + u)*a" }
problem = { horizon = 10, running = "a + u^2" }
labels = { a = 'Spent, $ a \day$', t = "Weeks" }
"""


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return ej.load(model_file(tmp_path_factory.mktemp("model"), GROWING))


def pixels(figure):
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return Image.open(stream).size


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("beta_hv", r"$\beta_{\mathit{hv}}$"),
        ("lambda_1", r"$\lambda_{1}$"),
        ("x2", "$x_{2}$"),
        ("lambda_S_h", r"$\lambda_{S_{h}}$"),
        ("S[old]", "$S$[old]"),
        ("birth_rate", "birth rate"),
    ],
)
def test_names_are_typeset_and_words_stay_words(name, shown):
    assert typeset(name) == shown


def test_panels_keep_the_models_order_and_the_users_words(problem):
    figure = ej.simulate(problem).plot()
    growing, spent = figure.axes[:2]
    assert (growing.get_ylabel(), growing.get_xlabel()) == ("$z_{h}$", "Weeks")
    assert spent.get_ylabel() == r"Spent, \$ a \day\$"
    assert (growing.get_yscale(), spent.get_yscale()) == ("log", "linear")
    assert pixels(figure)[0] == 7 * 300


def test_the_user_chooses_panels_axes_and_size(problem):
    run = ej.simulate(problem, dict(u=1))
    figure = run.plot("u", "a", log=["a"], size=(4, 2))
    control, state = figure.axes
    assert (state.get_yscale(), pixels(figure)) == ("log", (1200, 600))
    assert [line.get_ydata()[0] for line in control.lines if line.get_label() == "bounds"] == [0, 2]
    assert run.plot("z_h", log=False).axes[0].get_yscale() == "linear"
    assert "outside the bounds" not in repr(run)
    assert "outside the bounds of u" in repr(ej.simulate(problem, dict(u=3)))
    with pytest.raises(ej.InputError, match="Did you mean 'z_h'"):
        run.plot("zh")


def test_a_fan_keeps_the_models_order_and_a_tornado_has_the_signs(problem):
    swept = ej.sweep(problem, dict(decay=(0.1, 1), a=(1, 2)), samples=32, outputs=["cost", "trajectories"])
    assert swept.ecojax.fan().axes[0].get_ylabel() == "$z_{h}$"
    (axes,) = swept.ecojax.tornado().axes
    bars = {tick.get_text(): bar.get_width() for tick, bar in zip(axes.get_yticklabels(), axes.patches, strict=True)}
    assert bars.pop("decay") < -0.5 < 0.5 < bars[r"Spent, \$ a \day\$, initial $a$"]


@pytest.mark.slow
def test_a_tornado_drops_what_has_no_effect(problem):
    (axes,) = ej.sensitivity(problem).plot().axes
    assert len(axes.get_yticklabels()) == 2


SIS = """
states = { I = 0.1 }
parameters = { beta = 2, extra = 0 }
equations = { I = "(beta + extra)*I*(1 - I) - 1.5*I" }
infections = { I = "(beta + extra)*I*(1 - I)" }
problem = { horizon = 1 }
"""


@pytest.mark.slow
def test_r0_is_one_where_the_figures_say(tmp_path):
    problem = ej.load(model_file(tmp_path, SIS))
    swept = ej.sweep(problem, dict(beta=(0.2, 2), extra=(0, 1)), design="grid", outputs=["R0"])
    beta, extra = swept.ecojax.heatmap("R0").axes[0].collections[-1].get_paths()[0].vertices.T
    assert beta + extra == pytest.approx(1.5)

    axes = ej.bifurcations(problem, dict(beta=(0.1, 2))).plot(axis="R0").axes[0]
    R0, infected = np.vstack([line.get_xydata() for line in axes.lines if len(line.get_xdata()) > 2]).T
    endemic = infected > 1e-3
    assert endemic.any()
    assert infected[endemic] == pytest.approx(1 - 1 / R0[endemic], abs=1e-6)


@pytest.mark.parametrize(("count", "lines", "maps"), [(3, 3, 0), (20, 0, 1)])
def test_few_groups_are_lines_and_many_a_heat_map(tmp_path, count, lines, maps):
    text = 'states = { "x[i]" = "i" }\nequations = { "x[i]" = "-x[i]" }\nproblem = { horizon = 1 }'
    axes = ej.simulate(ej.load(model_file(tmp_path, f"indices = {{ i = {count} }}\n{text}"))).plot().axes[0]
    assert (len(axes.lines), len(axes.collections)) == (lines, maps)
