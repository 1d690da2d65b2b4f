import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from helpers import GROWTH, MODELS, REGULATOR, ROOT, answer, logistic, model_file

import ecojax as ej
from ecojax.core.stamping import untitled
from ecojax.ensembles import evaluate
from ecojax.ensembles.batches import bytes_of_a_member, members_that_fit
from ecojax.ensembles.job import Request
from ecojax.ensembles.sweep import _job
from ecojax.optimization.request import prepare

RANGES = dict(r=(0.1, 30), K=scipy.stats.lognorm(0.3, scale=10))


def test_every_member_meets_the_tolerance_whatever_the_chunking():
    found = ej.sweep(GROWTH, RANGES, samples=500, design="latin")
    assert found.attrs["failed"] == 0
    np.testing.assert_allclose(found.final_n, logistic(5, found.r, found.K), rtol=1e-5)
    xr.testing.assert_identical(found, ej.sweep(GROWTH, RANGES, samples=500, design="latin", chunk=37))


def test_failures_are_counted_and_located_and_touch_no_other_member():
    members = pd.DataFrame(dict(n=[1, -1, 2, 1], r=[1, 1, 0.5, 1e6]))
    with pytest.warns(UserWarning, match="1 of 4 members failed"):
        found = ej.sweep(GROWTH, members, gradient=True, outputs=["cost"])
    assert found.ecojax.failures().status.to_dict() == {1: "blow_up"}
    n, r = np.array([1, np.nan, 2, 1]), members.r.values
    np.testing.assert_allclose(found.cost, logistic(5, r, n=n), rtol=1e-5)
    slope = (logistic(5, r + 1e-6, n=n) - logistic(5, r - 1e-6, n=n)) / 2e-6
    np.testing.assert_allclose(found.dcost_dr, slope, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_peaks_trajectories_and_own_outputs_under_a_schedule():
    # x = exp(sin t) until a push begins, too late to matter to the peak.
    problem = REGULATOR.replace(a=jax.numpy.cos, horizon=4)
    outputs = ["peak", "trajectories", dict(middle=lambda time, x, p: x.x[25] / p.x)]
    found = ej.sweep(
        problem,
        dict(x=[1, 2, 3], w=(1, 2)),
        samples=2,
        outputs=outputs,
        controls=ej.Schedule([0, 3.33], dict(u=[0, 1])),
    )
    np.testing.assert_allclose(found.peak_x, np.e * found.x, rtol=1e-5)
    np.testing.assert_allclose(found.middle, np.exp(np.sin(2)), rtol=1e-5)
    alone = ej.simulate(problem, ej.Schedule([0, 3.33], dict(u=[0, 1])), times=found.time.values)
    np.testing.assert_allclose(found.curve_x[0], alone.states.x, rtol=1e-5)
    assert found.ecojax.fan().axes[0].get_ylabel() == "$x$"
    assert found.ecojax.heatmap("peak_x").axes[0].get_xlabel() == "initial $x$"


@pytest.mark.slow
def test_optimised_members_match_the_closed_form():
    found = ej.sweep(REGULATOR, dict(w=(0.15, 4)), samples=24, optimize=True)
    assert (found.status == "converged").all()
    np.testing.assert_allclose(found.cost, np.sqrt(found.w) * np.tanh(2 / np.sqrt(found.w)), rtol=1e-4)


@pytest.mark.slow
def test_age_structured_members():
    found = ej.sweep(ej.load("yi2025"), dict(u=[0, 1]), outputs=["cost", "final", "R0"])
    np.testing.assert_allclose(
        [found.cost, found.final_population], [[22561.49, 854.045], [1778.393, 383.179]], rtol=2e-5
    )
    np.testing.assert_allclose(found.R0, 1.892488, rtol=1e-6)


def test_float32_meets_its_tolerance():
    found = ej.sweep(GROWTH, dict(r=(0.1, 2)), samples=64, precision="float32")
    assert found.cost.dtype == np.float32
    np.testing.assert_allclose(found.cost, logistic(5, found.r), rtol=1e-3)


def ishigami(time, x, p):
    return jax.numpy.sin(p.x1) * (1 + 0.1 * p.x3**4) + 7 * jax.numpy.sin(p.x2) ** 2


def test_sobol_indices_match_ishigamis_closed_form():
    names = dict.fromkeys(["x1", "x2", "x3"], (-np.pi, np.pi))
    found = ej.sweep(
        GROWTH.replace(weights=dict.fromkeys(names, 0)),
        names,
        samples=4096,
        design="saltelli",
        outputs=dict(f=ishigami),
    )
    indices = found.ecojax.sobol("f")
    alone, joint = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0]), 0.01 * np.pi**8 * 8 / 225
    for kind, exact in dict(first=alone, total=alone + [joint, 0, joint]).items():
        exact = exact / (alone.sum() + joint)
        np.testing.assert_allclose(indices[kind], exact, atol=0.01)
        assert ((indices[f"{kind}_low"] <= exact) & (exact <= indices[f"{kind}_high"])).all()


def test_prcc_matches_the_inverse_of_the_rank_correlations():
    problem = GROWTH.replace(weights=dict(idle=0))
    found = ej.sweep(
        problem,
        dict(r=(0.1, 1), K=(5, 20), idle=(0, 1)),
        samples=200,
        design="latin",
        outputs=["cost", "trajectories"],
    )
    inverse = np.linalg.inv(
        scipy.stats.spearmanr(np.column_stack([found.r, found.K, found.idle, found.cost])).statistic
    )
    exact = -inverse[:3, 3] / np.sqrt(np.diag(inverse)[:3] * inverse[3, 3])
    indices = found.ecojax.prcc()
    np.testing.assert_allclose(indices.prcc, exact, atol=1e-10)
    np.testing.assert_allclose(indices.p_value, scipy.stats.beta.sf(exact**2, 0.5, 196 / 2), atol=1e-10)
    np.testing.assert_allclose(found.ecojax.prcc("curve_n").prcc[:, -1], exact, atol=1e-10)
    assert [tick.get_text() for tick in found.ecojax.tornado().axes[0].get_yticklabels()] == [
        "idle",
        "$K$",
        "$r$",
    ]


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result_on_other_devices(tmp_path):
    script = f"""
import ecojax as ej, jax
from ecojax.runtime import devices
devices.is_accelerator = lambda device: True
assert len(devices.for_sweeps()) == 3
problem = ej.load({str(MODELS / "timber.toml")!r})
ej.sweep(problem, dict(replanted=(0, 1)), samples=3000, chunk=10, out={str(tmp_path)!r})"""
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}) as process:
        while process.poll() is None and len(list(tmp_path.glob("chunk-*"))) < 9:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert 9 <= len(list(tmp_path.glob("chunk-*"))) < 300
    problem, vary = ej.load(MODELS / "timber.toml"), dict(replanted=(0, 1))
    with pytest.raises(ej.InputError, match="resume"):
        ej.open_sweep(tmp_path)
    for other in (problem.replace(growth=2), problem.replace(running_cost=lambda t, x, u, p: x.stock)):
        with pytest.raises(ej.InputError, match="another sweep"):
            ej.sweep(other, vary, samples=3000, out=tmp_path)
    resumed = ej.sweep(problem, vary, samples=3000, out=tmp_path)
    xr.testing.assert_identical(resumed, ej.sweep(problem, vary, samples=3000))
    xr.testing.assert_identical(resumed, ej.open_sweep(tmp_path))
    assert json.loads((tmp_path / "sweep.json").read_text())["format"] == 1


def test_a_sweep_stored_in_format_1_opens():
    found = ej.open_sweep(ROOT / "tests" / "formats" / "sweep-1")
    assert list(found.status) == ["completed", "blow_up", "completed"]
    np.testing.assert_allclose(found.curve_n[2], logistic(found.time, n=2), rtol=1e-5)


@pytest.mark.slow
def test_a_cluster_with_no_workers_is_refused(monkeypatch):
    import distributed

    monkeypatch.setattr("ecojax.ensembles.spread.SECONDS_WITHOUT_WORKERS", 2)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(ej.InputError, match="has had no workers"),
    ):
        ej.sweep(GROWTH, dict(r=[1, 2]), client=client)


@pytest.mark.slow
def test_a_cluster_gives_the_same_result_though_a_worker_is_killed(tmp_path):
    import distributed

    problem, options = (
        ej.load(MODELS / "timber.toml"),
        dict(vary=dict(replanted=(0, 1)), samples=3000, chunk=20),
    )
    settings = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victim, done_at_the_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            while len(done := list(tmp_path.glob("chunk-*"))) < 10:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            done_at_the_kill.append(len(done))

        threading.Thread(target=kill, daemon=True).start()
        found = ej.sweep(problem, **options, client=client, out=tmp_path)
    assert done_at_the_kill[0] < 150
    xr.testing.assert_identical(found, ej.sweep(problem, **options))


def test_the_command_counts_members(tmp_path):
    found = answer("sweep", MODELS / "timber.toml", "--vary", "replanted=0:1", "--samples", 3, "--design", "grid")
    assert (found["members"], found["failed"]) == (3, 0)
    assert found["outputs"]["final_stock"]["median"] == pytest.approx(100 * np.exp(2.5), rel=1e-5)


@pytest.mark.slow
def test_a_member_far_from_the_centre_is_not_left_at_a_poor_local_optimum():
    # From the central optimum alone, two of these members end a fifth above their best.
    problem = ej.load("rebelo2022/seasonal")
    found = ej.sweep(problem, dict(alpha=(0.2, 0.4), r0=(1.5, 2.5)), samples=32, optimize=True)
    alone = [
        ej.solve(problem.replace(alpha=a, r0=r)).cost for a, r in zip(found.alpha.values, found.r0.values, strict=True)
    ]
    # The optima of other members may lead to a better basin than the search of one alone finds.
    assert (found.cost <= np.array(alone) * (1 + 3e-4)).all()
    assert np.isclose(found.cost, alone, rtol=3e-4).mean() > 0.9


def test_a_sweep_stored_in_format_1_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "sweep-1", tmp_path / "sweep")
    whole = ej.open_sweep(folder)
    (folder / "chunk-000001.npz").unlink()
    options = dict(vary=pd.DataFrame(dict(n=whole.n.values)), outputs=["cost", "trajectories"], times=5, out=folder)
    with pytest.raises(ej.InputError, match="another sweep"):
        ej.sweep(GROWTH.replace(terminal_cost=lambda t, x, p: 2 * x.n), **options)
    with pytest.warns(UserWarning, match="another version|failed") as caught:
        resumed = ej.sweep(GROWTH, **options)
    assert "another version" in str(caught[0].message)
    np.testing.assert_allclose(resumed.curve_n, whole.curve_n, rtol=1e-5)


def test_a_batch_fits_its_memory():
    job = _job(untitled(ej.load("yi2025").replace(cells=2000)), Request(("k1",), ("cost",), (), False), None, 2, 1e-4)
    each = bytes_of_a_member(job, 801, optimize=True)
    assert 1e9 < each * members_that_fit(each, 1024, memory=2e9) <= 2e9
    assert (members_that_fit(100, 1024, memory=2e9), members_that_fit(each, 1024, memory=1)) == (1024, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yi2025", "rebelo2022"])
def test_the_memory_of_a_member_is_not_underestimated(name, monkeypatch):
    # Members side by side, as on a GPU.
    monkeypatch.setattr(evaluate, "each_member", lambda function, rows: jax.vmap(function)(rows))
    problem, values = untitled(ej.load(name)), np.full((16, 1), 0.3)
    job = _job(problem, Request(("k1",), ("cost", "peak", "trajectories"), (), False), None, 51, 1e-4)
    request = prepare(problem, starts=2, optimizer="spg" if name == "yi2025" else "newton")
    for function, estimate in (
        (lambda at: evaluate.adaptively(job, at, False), bytes_of_a_member(job, 512 if name == "yi2025" else 51)),
        (
            lambda at: evaluate.by_optimising(job, at, request, None, None),
            bytes_of_a_member(job, request.grid.nodes.size, True),
        ),
    ):
        used = jax.jit(function).lower(values).compile().memory_analysis().temp_size_in_bytes / len(values)
        assert estimate / 20 < used <= estimate


@pytest.mark.parametrize(
    ("horizon", "outputs"), [(128, []), (64, []), pytest.param(200, ["trajectories"], marks=pytest.mark.slow)]
)
def test_steps_that_span_whole_seasons_fool_no_member(horizon, outputs, tmp_path):
    text = 'states = { n = 0.5 }\nparameters = { f = 1 }\nequations = { n = "n*(0.02*(1 - n) + 0.05*cos(2*pi*f*t))" }'
    problem = ej.load(model_file(tmp_path, text)).replace(horizon=horizon)
    for frequencies in ([1.0], [0.01, 0.02, 1.0]):
        found = ej.sweep(problem, dict(f=frequencies), outputs=["final", *outputs])
        exact = [ej.simulate(problem.replace(f=f)).states.n[-1] for f in frequencies]
        np.testing.assert_allclose(found.final_n, exact, rtol=1e-5)


@pytest.mark.slow
def test_a_few_members_that_do_not_fit_in_lanes_compile_no_search_of_their_own(monkeypatch):
    monkeypatch.delattr("ecojax.ensembles.evaluate.by_optimising")
    found = ej.sweep(REGULATOR.replace(u=(-np.inf, np.inf)), dict(w=[1, 4]), optimize=True, outputs=["cost", "peak"])
    assert found.cost.values == pytest.approx([np.tanh(2), 2 * np.tanh(1)], rel=1e-4)


@pytest.mark.slow
def test_float32_gives_way_where_a_calendar_start_takes_its_digits(tmp_path):
    text = """states = { n = 0.5 }
    parameters = { r = 0.3 }
    equations = { n = "r*n*(1 - n(t - 5))" }
    problem = { start = 45000, horizon = 100 }"""
    problem = ej.load(model_file(tmp_path, text))
    single = ej.sweep(problem, dict(r=[0.3]), outputs=["final"], precision="float32")
    assert single.final_n.item() == pytest.approx(ej.simulate(problem).states.n[-1], rel=1e-3)
