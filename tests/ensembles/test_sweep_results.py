import re
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import GROWTH, REGULATOR, command, model_file

import ecojax as ej

# The cost is a + 2 β, so on equal ranges the variances, and the Sobol indices, are as 1 to 4.
SUM = GROWTH.replace(weights={"a": 1, "β": 1}, terminal_cost=lambda t, x, p: p.a + 2 * p["β"], title="鼠 model")
OUTPUTS = ("cost", "trajectories")


@pytest.fixture(scope="module")
def runs():
    return ej.sweep(SUM, {"a": (0, 1), "β": (0, 1)}, samples=128, design="saltelli", outputs=OUTPUTS, seed=2**40)


@pytest.fixture(scope="module")
def grid():
    # With a negative K the population blows up.
    with pytest.warns(UserWarning, match="1 of 5"):
        return ej.sweep(GROWTH, dict(K=[8, -1, 5, 20, 3]), outputs=OUTPUTS)


def written(dataset, folder):
    dataset.to_netcdf(folder / "runs.nc")
    return xr.load_dataset(folder / "runs.nc")


def test_indices_do_not_depend_on_the_order_of_members(runs):
    found = runs.sortby("cost").ecojax.sobol()
    np.testing.assert_allclose([found.first, found.total], [[0.2, 0.8]] * 2, atol=0.02)
    np.testing.assert_allclose(runs.sortby("cost").ecojax.prcc().prcc, runs.ecojax.prcc().prcc)


def test_sobol_indices_need_each_member_once(runs):
    numbers = np.arange(runs.members)
    for part in (
        runs.isel(member=numbers[::2]),
        runs.isel(member=np.maximum(numbers, 1)),
        runs.where(runs.cost > 1),
        runs.sortby("cost").assign_coords(member=numbers),
        runs.sortby("cost").drop_vars("member"),
    ):
        with pytest.raises(ej.InputError, match="each member once"):
            part.ecojax.sobol()


def test_masked_members_are_left_out_and_are_not_failures(runs):
    masked, chosen = runs.where(runs.cost > 1), runs.isel(member=runs.cost.values > 1)
    xr.testing.assert_allclose(masked.ecojax.prcc(), chosen.ecojax.prcc())
    assert masked.ecojax.failures().empty
    means = [part.ecojax.heatmap().axes[0].collections[0].get_array() for part in (masked, chosen.sortby("cost"))]
    np.testing.assert_allclose(*means)
    with pytest.raises(ej.InputError, match="no member"):
        runs.where(runs.cost < 0).ecojax.fan()


def test_a_failure_keeps_its_number_and_stays_out_of_the_fan(grid):
    for part in (grid.sortby("K"), grid.where(grid.K < 30, drop=True), grid.transpose()):
        assert part.ecojax.failures().K.to_dict() == {1: -1}
        with warnings.catch_warnings(action="ignore"):
            median = part.ecojax.fan().axes[0].lines[0].get_ydata()
        np.testing.assert_allclose(median, grid.curve_n[[0, 2]].mean("member"))


def test_netcdf_keeps_a_sweep(runs, grid, tmp_path):
    assert runs.attrs["varied"] == ["a", "β"]
    back = written(runs.sortby("cost"), tmp_path)
    assert back.title == "鼠 model"
    np.testing.assert_allclose(back.ecojax.sobol().total.sel(name=["a", "β"]), [0.2, 0.8], atol=0.02)
    assert written(runs.where(runs.cost > 1, drop=True), tmp_path).cost.min() > 1
    back = written(grid, tmp_path)
    assert back.equals(grid)
    assert back.ecojax.failures().status.to_dict() == {1: "blow_up"}
    assert written(grid.where(grid.ok), tmp_path).cost.count() == 4


@pytest.mark.slow
def test_netcdf_keeps_a_solution(tmp_path):
    back = written(ej.solve(REGULATOR).to_xarray(), tmp_path)
    np.testing.assert_allclose(back.x, np.cosh(2 - back.time) / np.cosh(2), atol=1e-4)
    assert back.status == "converged"


@pytest.mark.parametrize("name", ["x.png", "x.CSV", "x.nc"])
def test_a_sweep_makes_no_folder_that_is_named_like_a_file(name, tmp_path):
    result = command("sweep", "rebelo2022/seasonal", "--vary", "alpha=0.2:0.4", "--out", tmp_path / name)
    assert result.exit_code == 2
    assert "looks like a file" in " ".join(result.stderr.split())
    assert not list(tmp_path.iterdir())


def test_an_existing_sweep_resumes_whatever_its_name(tmp_path):
    first = ej.sweep(GROWTH, dict(K=[8, 5]), outputs=OUTPUTS, out=tmp_path / "x")
    again = ej.sweep(GROWTH, dict(K=[8, 5]), outputs=OUTPUTS, out=(tmp_path / "x").rename(tmp_path / "x.png"))
    xr.testing.assert_identical(first, again)


def test_too_few_members_for_a_figure_are_refused_before_the_sweep(tmp_path):
    options = "--vary", "r0=1:2", "--samples", 3, "--out", tmp_path / "runs", "--figure", tmp_path / "prcc.png"
    result = command("sweep", "rebelo2022/seasonal", *options)
    assert result.exit_code == 2 and "at least 4 members" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*no indices")
def test_an_output_that_varies_by_its_error_alone_has_no_indices():
    runs = ej.sweep(GROWTH.replace(horizon=60), dict(r=(0.6, 2), n=(1, 2)), samples=256, design="saltelli")
    with pytest.warns(UserWarning, match="no more than its error"):
        assert runs.ecojax.prcc("final_n").prcc.isnull().all()
    assert runs.ecojax.sobol("final_n", None).total.isnull().all()


@pytest.mark.slow
def test_a_member_with_no_R0_keeps_its_other_outputs(tmp_path):
    """Where b > 0.5 the susceptible grow without limit."""
    text = """states = { S = 1000, I = 10 }
    parameters = { b = 0.5, c = 0.001 }
    equations = { S = "10 + (b - 0.5)*S - c*S*I", I = "c*S*I - 0.8*I" }
    infections = { I = "c*S*I" }
    problem = { horizon = 10, running = "I" }"""
    problem, vary = ej.load(model_file(tmp_path, text)), dict(b=(0.3, 0.7), c=(0.0005, 0.001))
    with pytest.warns(UserWarning, match="32 members have no R0"):
        both = ej.sweep(problem, vary, samples=64, outputs=["cost", "R0"])
    np.testing.assert_allclose(both.cost, ej.sweep(problem, vary, samples=64, outputs=["cost"]).cost)
    with pytest.warns(UserWarning, match="leaves out the 32 members that have no R0"):
        assert (both.ecojax.prcc("R0").prcc > 0.8).all()
    assert both.ecojax.heatmap("cost").axes


def test_the_command_says_why_there_are_no_sobol_indices(tmp_path):
    text = """states = { x = 1 }
    parameters = { design = 1, members = 1 }
    equations = { x = "design*members*x^2" }
    problem = { horizon = 1 }"""
    varied = "--vary", "design=0.1:1.5", "--vary", "members=0.5:1"
    shown = command("sweep", model_file(tmp_path, text), *varied, "--design", "saltelli", "--samples", 64).stdout
    assert re.search(r"no Sobol indices: they need every member, and \d+ failed", shown)
    assert "PRCC" in shown
