"""Every verb gives the CPU's answer on a machine with a GPU.

Each test runs on a second CPU device that is treated as a GPU, and with `-m gpu` on a real one.
"""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from every_verb import KINDS, load, logistic, verbs
from helpers import GROWTH, REGULATOR
from helpers import logistic as exact_growth

import ecojax as ej
from ecojax.ensembles import batches
from ecojax.runtime import devices, executable, fingerprint, kernels
from ecojax.verification.write_up import WriteUp


class Competitors(ej.Model):
    states = ("a", "b", "c")
    r: float = 1.0

    def rates(self, t, x, u):
        n = jax.numpy.stack([x.a, x.b, x.c])
        contacts = np.array([[1, 0.3, 0.1], [0.2, 1, 0.4], [0.1, 0.5, 1]])
        return dict(zip(self.states, n * (self.r - contacts @ n), strict=True))


CONTACTS = ej.Problem(Competitors(), initial=dict(a=0.5, b=0.2, c=0.1), horizon=4, terminal_cost=lambda t, x, p: x.a)
SIS = """
states = { n = 0.1 }
parameters = { r = 2 }
equations = { n = "r*n*(1 - n) - n" }
infections = { n = "r*n*(1 - n)" }
problem = { horizon = 4, running = "n" }
"""
STIFF = logistic("1e6*(r*cos(t) - n) - u")
SIMULATED = {
    "plain": logistic(),
    "contacts": CONTACTS,
    "Groups": KINDS["Groups"],
    "stiff": STIFF,
    **{kind: KINDS[kind] for kind in ("Seasons and jumps in time", "Thresholds on a state", "Triggered pulses")},
    **{kind: KINDS[kind] for kind in ("Scheduled pulses", "Discrete time", "Delays", "Age structure")},
}
OPTIMISED = {
    "plain": logistic(),
    **{kind: KINDS[kind] for kind in ("Constraints", "Groups", "Scheduled pulses", "Delays", "Age structure")},
}
# What a lowered program may call outside itself: the GPU's own solvers, and no library or function of the host's.
ON_THE_GPU = r"cusolver_\w+|cublas_\w+|cu_lu_pivots_to_permutation|Sharding"


def cases(examples, *quick):
    return [pytest.param(kind, marks=[] if kind in quick else pytest.mark.slow) for kind in examples]


@pytest.fixture(params=["stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def accelerator(request, monkeypatch):
    """The device that is in use during the test."""
    if request.param == "gpu":
        if not devices.on_accelerator():
            pytest.skip("needs a GPU")
        device = devices.in_use()
    else:
        device = jax.local_devices(backend="cpu")[1]
        monkeypatch.setattr(devices, "is_accelerator", lambda other: other == device)
    # Small enough that a few members make several batches, of both sizes.
    monkeypatch.setattr(batches, "_ON_AN_ACCELERATOR", batches.Limits(128, 16, 16, 4))
    with jax.default_device(device):
        yield device


@pytest.fixture
def programs(monkeypatch):
    """The trace of each kernel that the test compiles for an accelerator, and that accelerator."""
    seen, trace = [], executable.Executable._traced

    def watched(*arguments):
        traced = trace(*arguments)
        seen.extend([(traced, devices.in_use())] * devices.on_accelerator())
        return traced

    monkeypatch.setattr(executable.Executable, "_traced", watched)
    monkeypatch.setattr(fingerprint, "of_a_call", lambda *_: None)
    monkeypatch.setattr(kernels, "_programs", kernels._Programs())
    return seen


def for_cuda(programs):
    """Their lowered text, once it is seen to need nothing of the host."""
    assert programs
    text = "".join(traced.lower(lowering_platforms=("cuda",)).as_text() for traced, _ in programs)
    assert "stablehlo.while" in text
    assert [name for name in re.findall(r"custom_call @(\w+)", text) if not re.fullmatch(ON_THE_GPU, name)] == []
    assert "xla_cpu" not in text
    return text


def assert_agrees_with_the_cpu(run, rtol):
    found = run()
    with jax.default_device(devices.cpu()):
        expected = run()
    assert found.ok.all()
    for name in set(expected) - {"status", "ok", "error", "disease_free"}:
        np.testing.assert_allclose(
            found[name], expected[name], rtol, rtol * abs(expected[name]).max().item(), True, name
        )


@pytest.mark.parametrize("kind", cases(SIMULATED, "plain", "Scheduled pulses"))
def test_simulated_members_side_by_side(kind, accelerator, programs, tmp_path):
    problem = load(SIMULATED[kind], tmp_path)
    options = dict(samples=20, gradient=kind != "stiff", outputs=["cost", "final", "peak", "trajectories"])
    assert_agrees_with_the_cpu(lambda: ej.sweep(problem, dict(r=(0.8, 1.5)), **options), 1e-7)
    for_cuda(programs)


@pytest.mark.parametrize("kind", cases(OPTIMISED))
def test_optimised_members_side_by_side(kind, accelerator, programs, tmp_path, monkeypatch):
    monkeypatch.setattr("ecojax.ensembles.warm_start.FEW_MEMBERS", 0)
    # A member that the shared search fails must not be rescued on the CPU.
    monkeypatch.setattr("ecojax.ensembles.chunks.Work._solved_afresh", None)
    problem = load(OPTIMISED[kind], tmp_path)
    options = dict(samples=6, optimize=True, starts=2, tolerance=1e-3, outputs=["cost"])
    assert_agrees_with_the_cpu(lambda: ej.sweep(problem, dict(r=(0.9, 1.1)), **options), 1e-4)
    for_cuda(programs)


def test_paths_side_by_side(accelerator, programs, tmp_path, monkeypatch):
    monkeypatch.setattr("ecojax.simulation.noisy.sampling._BLOCKS", (8, 3))
    problem = load(KINDS["Noise"], tmp_path)
    found = ej.simulate(problem, paths=500)
    with jax.default_device(devices.cpu()):
        np.testing.assert_allclose(found.costs, ej.simulate(problem, paths=500).costs, rtol=1e-5)
    for_cuda(programs)


def test_a_contact_matrix_keeps_its_digits_in_float32(accelerator, programs):
    assert_agrees_with_the_cpu(lambda: ej.sweep(CONTACTS, dict(r=(0.8, 1.5)), samples=300, precision="float32"), 1e-5)
    products = re.findall(r"stablehlo\.dot_general.*", for_cuda(programs))
    assert products
    assert all("HIGHEST" in product for product in products)


def test_r0_is_left_to_the_cpu(accelerator, programs, tmp_path):
    found = ej.sweep(load(SIS, tmp_path), dict(r=(1.5, 3)), samples=20, outputs=["cost", "R0"])
    np.testing.assert_allclose(found.R0, found.r, rtol=1e-12)
    assert not programs


def test_several_devices_share_a_sweep_and_keep_their_own_code(programs, monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    monkeypatch.setattr(batches, "_ON_AN_ACCELERATOR", batches.Limits(128, 16, 16, 4))
    # The second time their code comes from the disk.
    for _ in range(2):
        programs.clear()
        monkeypatch.setattr(kernels, "_programs", kernels._Programs())
        found = ej.sweep(GROWTH, dict(r=(0.1, 2)), samples=1000, outputs=["cost"])
        np.testing.assert_allclose(found.cost, exact_growth(5, found.r), rtol=1e-5)
        assert {device for _, device in programs} == set(jax.local_devices())


def numbers_of(result):
    table = result.to_pandas() if hasattr(result, "to_pandas") else pd.DataFrame([result])
    return table.select_dtypes("number").to_numpy(float)


SINGLE_RUNS = ("simulate", "solve", "sensitivity", "solve_robust", "compare", "fit", "equilibria", "bifurcations")
SINGLE_RUNS += ("verify", "forward_backward", "report", "R0", "growth_rate")


@pytest.mark.parametrize("verb", cases(SINGLE_RUNS, "simulate", "solve"))
def test_a_single_run_stays_on_the_cpu(verb, accelerator, programs, tmp_path, few_fresh_members):
    problem = load(logistic(more=WriteUp(load(logistic(), tmp_path)).claims()), tmp_path)
    calls = verbs(problem, tmp_path) | dict(
        R0=lambda: float(ej.reproduction_number(load(SIS, tmp_path))),
        growth_rate=lambda: float(ej.growth_rate(KINDS["Age structure"])),
        report=lambda: ej.report(problem, tmp_path / "report.html", tolerance=1e-2, overwrite=True).stat().st_size > 0,
    )
    strays = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration") and devices.on_accelerator():
            strays.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        found = numbers_of(calls[verb]())
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    # A robust schedule is then tried in a sweep.
    assert set(strays) <= ({"jit(by_fixed_steps)"} if verb == "solve_robust" else set())
    with jax.default_device(devices.cpu()):
        np.testing.assert_allclose(found, numbers_of(calls[verb]()), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["cost", "solve"])
def test_a_program_of_the_users_runs_where_they_put_it(verb, accelerator):
    def cost(w):
        problem = REGULATOR.replace(w=w)
        return ej.cost(problem, dict(u=1.0)) if verb == "cost" else ej.solve(problem, intervals=50, starts=1).cost

    w = np.array([0.5, 1.0, 4.0])
    found = jax.jit(jax.vmap(cost))(w)
    assert found.devices() == {accelerator}
    exact = 26 / 3 + 2 * w if verb == "cost" else np.sqrt(w) * np.tanh(2 / np.sqrt(w))
    np.testing.assert_allclose(found, exact, rtol=1e-3)
