"""Compiled code on disk, and the account of progress."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, REGULATOR, model_file

import ecojax as ej
from ecojax.core import progress
from ecojax.core.stamping import untitled
from ecojax.runtime import cache, fingerprint, kernels
from ecojax.steady.examination import field_of
from ecojax.systems.ode import OdeSystem

TEXT = 'states = {{ x = 2 }}\nparameters = {{ r = 3 }}\nequations = {{ x = "{}" }}'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@kernels.kernel
def _first_rate(problem):
    return OdeSystem(problem).rates(0.0, OdeSystem(problem).initial(), np.zeros(len(problem.bounds)))[0]


def rate_in_a_new_process(problem, monkeypatch):
    """As far as compiled code is concerned."""
    monkeypatch.setattr(kernels, "_programs", kernels._Programs())
    return _first_rate(problem)


def test_no_code_serves_another_model(folder, tmp_path, monkeypatch):
    for rate, value in (("r*x", 6), ("r + x", 5), ("r*x", 6), ("r*x*1.0000001", 6.0000006)):
        problem = ej.load(model_file(tmp_path, TEXT.format(rate)))
        assert rate_in_a_new_process(problem, monkeypatch) == pytest.approx(value, rel=1e-12)
    assert len(list(folder.glob("*.ecojax"))) == 3


def test_code_that_ignores_its_arguments_serves_only_their_shape(folder):
    for size in (2, 3):
        assert kernels.kernel(lambda x: jnp.ones(()))(np.zeros(size)) == 1


def test_an_outside_array_is_part_of_the_key_down_to_its_last_entry(folder, monkeypatch):
    days = np.ones(5000)
    for last in (1.0, 2.0):
        days[-1] = last
        problem = REGULATOR.replace(a=lambda t: jnp.asarray(days)[jnp.asarray(t - 1, int)])
        assert rate_in_a_new_process(problem, monkeypatch) == last


def test_only_our_own_code_has_a_key_without_a_trace(tmp_path):
    def key(problem):
        return fingerprint.of_a_call(jax.tree.structure(untitled(problem)))

    keys = [key(ej.load(model_file(tmp_path, TEXT.format(rate)))) for rate in ("r*x", "r*x", "x*r^2")]
    assert keys[0] == keys[1] != keys[2]
    assert key(ej.load("rebelo2022/seasonal")) == key(ej.load("rebelo2022/autonomous")) is not None
    assert key(REGULATOR) is key(ej.load("rebelo2022").replace(running_cost=lambda t, x, u, p: x.S)) is None


@pytest.mark.parametrize("changed", ["_machine", "_source"])
def test_another_processor_or_version_has_other_keys(changed, monkeypatch):
    before = fingerprint.of_a_call("call")
    monkeypatch.setattr(fingerprint, changed, lambda *_: "another")
    assert fingerprint.of_a_call("call") != before


@pytest.mark.parametrize("damage", [lambda data: data[:99], lambda data: data[:-9] + bytes(9), lambda data: b""])
def test_a_damaged_entry_is_replaced_in_silence(damage, folder, monkeypatch, recwarn):
    rate_in_a_new_process(REGULATOR, monkeypatch)
    (entry,) = folder.glob("*.ecojax")
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.read(entry.stem) is None
    assert rate_in_a_new_process(REGULATOR.replace(a=4), monkeypatch) == 4
    assert cache.read(entry.stem) is not None
    assert not recwarn


def test_the_entries_used_last_are_kept_and_other_files_left_alone(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.ecojax", (age, age))
    (folder / "mine.txt").write_bytes(bytes(9000))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "mine", "secret"]


def test_an_entry_that_someone_else_made_is_never_unpickled(folder, tmp_path, monkeypatch):
    class Program:
        def __reduce__(self):
            return open, (tmp_path / "ran", "w")

    cache.write("a", 1)
    with monkeypatch.context() as other_user:
        other_user.setenv("ECOJAX_CACHE", str(tmp_path / "theirs"))
        other_user.setattr(cache, "_secret_in", lambda _: b"another secret")
        cache.write("a", Program())
    (tmp_path / "theirs" / "a.ecojax").replace(folder / "a.ecojax")
    assert cache.read("a") is None
    assert not (tmp_path / "ran").exists()


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="it needs Unix permissions")
def test_it_is_off_on_request_and_where_others_can_read_its_secret(folder, monkeypatch):
    cache.write("a", 1)
    (folder / "secret").chmod(0o644)
    assert cache.read("a") is None
    (folder / "secret").chmod(0o600)
    assert cache.read("a") == 1
    monkeypatch.setenv("ECOJAX_CACHE", "off")
    assert not cache.is_on()


@pytest.mark.slow
def test_commands_at_once_fill_one_cache_and_the_next_traces_no_kernel(folder, tmp_path):
    code = f"""if True:
        import jax, ecojax.cli
        traced = []
        jax.monitoring.register_event_duration_secs_listener(lambda event, _, **details: traced.append(str(details)))
        ecojax.cli.main(["solve", {str(MODELS / "timber.toml")!r}, "--json"], standalone_mode=False)
        print(any("replay" in details for details in traced))"""

    def start(**environment):
        env = os.environ | dict(JAX_COMPILATION_CACHE_DIR="") | environment
        options = dict(env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        return subprocess.Popen([sys.executable, "-c", "import ecojax\n" + code], **options)

    first, second = (process.communicate()[0].splitlines() for process in [start(), start()])
    third = start().communicate()[0].splitlines()
    assert first[:-1] == second[:-1] == third[:-1]
    assert "True" in (first[-1], second[-1])
    assert third[-1] == "False"

    # Code that JAX's own cache has served is kept whole too.
    of_jax = dict(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    for ours in ("off", str(tmp_path / "new"), str(tmp_path / "new")):
        assert start(ECOJAX_CACHE=ours, **of_jax).communicate()[0].splitlines()[:-1] == third[:-1]


def test_a_search_tells_how_far_it_has_come():
    lines = []
    with progress.reported_to(lines.append):
        ej.solve(REGULATOR)
    assert {"start 1", "start 4", "refining to 200 intervals"} <= set(lines)
    assert lines[-1] == ""


def test_results_that_hold_a_module_come_back_whole(folder, monkeypatch):
    problem = ej.load("rahmani2020/ii")
    for _ in range(2):
        monkeypatch.setattr(kernels, "_programs", kernels._Programs())
        assert field_of(problem, False, "R0").names == problem.model.states


@pytest.mark.slow
def test_code_that_calls_lapack_runs_in_a_second_process(folder):
    command = [sys.executable, "-m", "ecojax", "equilibria", "rahmani2020/ii", "--json"]
    first, second = (subprocess.run(command, capture_output=True, check=True).stdout for _ in range(2))
    assert first == second
