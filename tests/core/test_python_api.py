"""Models as people write them in scripts and notebooks."""

import functools
import math
import os
import pickle
import subprocess
import sys
import textwrap
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import GROWTH, ROOT, compilations, logistic

import ecojax as ej
from ecojax.papers.index import SCENARIOS

OUTSIDE = types.SimpleNamespace(rate=1.0)


class Decay(ej.Model):
    states = ("n",)
    controls = ("u",)
    r: float = 1.0

    def rates(self, t, x, u):
        return dict(n=-(OUTSIDE.rate * self.r + u.u) * x.n)


def final(t, x, p):
    return x.n


def decay(model=None, **arguments):
    return ej.Problem(
        model or Decay(), **dict(initial=dict(n=1), horizon=1, bounds=dict(u=(0, 1)), terminal_cost=final) | arguments
    )


def run_script(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    "hold",
    [np.int64, lambda v: np.array([v, v]), lambda v: pd.Series([v]), lambda v: jnp.full(3, v)],
    ids=["numpy integer", "array", "series", "jax array"],
)
def test_a_new_problem_differs_from_the_last_exactly_if_what_it_reads_does(hold):
    def terminal(t, x, p):
        return jnp.mean(jnp.asarray(np.asarray(box["price"]))) * x.n

    structures = []
    for value in (1, 2, 1):
        box = dict(price=hold(value))
        structures.append(jax.tree.structure(decay(terminal_cost=terminal)))
    assert structures[0] == structures[2] != structures[1]


def test_an_outside_value_in_rates_is_never_served_from_old_code(monkeypatch):
    used, unused = decay(), decay(terminal_cost=lambda t, x, p: 2 * x.n)
    assert ej.cost(used) == pytest.approx(np.exp(-1))
    monkeypatch.setattr(OUTSIDE, "rate", 2.0)
    for older in (used, used.replace(r=3), unused):
        with pytest.raises(ej.InputError, match="has changed since the problem was built"):
            ej.cost(older)
    for rate in (1.0, 2.0):
        OUTSIDE.rate = rate
        assert ej.cost(decay()) == pytest.approx(np.exp(-rate))


def test_each_problem_calls_its_own_callback():
    def terminal(t, x, p):
        return x.n * jax.pure_callback(price, jax.ShapeDtypeStruct((), float), vmap_method="sequential")

    for value in (1.0, 2.0):
        price = functools.partial(np.float64, value)
        assert ej.cost(decay(terminal_cost=terminal)) == pytest.approx(value / np.e)


def test_problems_that_differ_in_a_derivative_rule_alone_share_no_code():
    def with_slope(slope):
        same = jax.custom_jvp(lambda n: n)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        box["same"] = same
        return jax.tree.structure(decay(terminal_cost=terminal))

    def terminal(t, x, p):
        return box["same"](x.n)

    box = {}
    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


def test_replacing_a_number_compiles_nothing():
    ej.cost(problem := decay())
    with compilations() as compiled:
        assert ej.cost(problem.replace(r=2, n=3, horizon=0.5, u=(0, 2), title="other")) == pytest.approx(3 / np.e)
    assert not compiled


@pytest.mark.slow
def test_functions_given_to_verbs_see_outside_values_too():
    def control(t):
        return box["value"]

    def output(time, x, p):
        return box["value"] * p.r

    def seen(t, x, u, p):
        return box["value"] * x.n

    claims = ej.Claims(costates=dict(n="q"), transversality=dict(q=lambda t, x, p: box["value"]))
    data = pd.DataFrame(dict(t=[1, 2, 3], y=np.exp([-1, -2, -3])))
    problem, box = decay(), {}
    for box["value"] in (1.0, 2.0):
        value = box["value"]
        assert ej.cost(problem, dict(u=control)) == pytest.approx(np.exp(-1 - value))
        assert ej.sweep(problem, dict(r=[3]), outputs=dict(f=output)).f.item() == 3 * value
        assert ej.verify(problem, claims, consequence=False).holds == (value == 1)
        assert ej.fit(problem, data, time="t", observe={seen: "y"}, estimate="n").estimates.n == pytest.approx(
            1 / value
        )


class Base(ej.Model):
    states = ("n",)
    controls = ("u",)

    def rates(self, t, x, u):
        return dict(n=-self.rate * x.n)


class NotInInit(Base):
    size: float = 2.0
    time: float = 4.0
    rate: float = eqx.field(init=False)

    def __post_init__(self):
        self.rate = self.size / self.time


class Overwritten(NotInInit):
    rate: float = 0.0


class IfNone(NotInInit):
    rate: float = None

    def __post_init__(self):
        self.rate = self.size / self.time if self.rate is None else self.rate


class OwnInit(Base):
    size: float
    time: float
    rate: float

    def __init__(self, size=2.0, time=4.0):
        self.size, self.time, self.rate = size, time, size / time


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [NotInInit, Overwritten, IfNone, OwnInit])
def test_a_derived_field_follows_its_sources_until_it_is_replaced(kind):
    problem = decay(kind())
    assert problem.replace(size=6).replace(time=2).values.rate == 3
    assert jax.grad(lambda size: problem.replace(size=size).values.rate)(1.0) == 0.25
    assert problem.replace(rate=7).replace(size=6).values.rate == 7


def test_a_derived_field_in_sensitivities():
    found = ej.sensitivity(decay(Overwritten()), of="states").n.isel(time=-1)
    np.testing.assert_allclose(
        found.sel(name=["size", "time", "rate"]), np.exp(-0.5) * np.array([-1 / 4, 1 / 8, -1]), rtol=1e-6
    )


def test_a_derivation_that_cannot_be_repeated_is_refused_where_it_matters():
    class WithMath(Overwritten):
        def __post_init__(self):
            self.rate = math.log(self.time)

    class InPlace(Overwritten):
        def __post_init__(self):
            self.time = self.time * 365
            self.rate = 1 / self.time

    assert decay(IfNone(rate=9.0)).replace(size=6).values.rate == 9
    problem = decay(WithMath())
    assert problem.replace(time=2).values.rate == math.log(2)
    assert jax.jit(lambda size: problem.replace(size=size).values.rate)(1.0) == math.log(4)
    for change in (jax.jit(lambda time: problem.replace(time=time)), lambda time: decay(InPlace()).replace(time=time)):
        with pytest.raises(ej.InputError, match="derives 'rate' from 'time'"):
            change(1.0)


@pytest.mark.slow
def test_a_name_with_no_derivative_spoils_no_other():
    class Power(ej.Model):
        states = ("x",)
        a: float = 1.5
        n: int = 2

        def rates(self, t, x, u):
            return dict(x=self.a * (t - 2) ** self.n)

    with pytest.warns(UserWarning, match="no derivative in 'n',"):
        found = ej.sensitivity(ej.Problem(Power(), initial=dict(x=0.5), horizon=1), of="states").x.isel(time=-1)
    np.testing.assert_allclose(found.sel(name=["a", "n", "x"]), [7 / 3, np.nan, 1])


@pytest.mark.parametrize("name", sorted({name.split("/")[0] for name in SCENARIOS}))
def test_scenarios_pickle_with_their_claims(name):
    problem = ej.load(name)
    copy = pickle.loads(pickle.dumps(problem))
    assert repr(copy) == repr(problem)
    assert copy.claims.adjoint.keys() == problem.claims.adjoint.keys()


@pytest.mark.slow
def test_results_pickle_and_still_work():
    times = np.arange(1.0, 6)
    found = ej.fit(
        GROWTH.replace(r=2), pd.DataFrame(dict(t=times, n=logistic(times))), time="t", observe=dict(n="n"), estimate="r"
    )
    copy = pickle.loads(pickle.dumps(found))
    assert ej.cost(copy.problem) == pytest.approx(logistic(5))
    assert copy.plot().axes[0].get_ylabel() == "n"
    best = pickle.loads(pickle.dumps(ej.solve(ej.load("rebelo2022/seasonal"))))
    assert ej.cost(best.problem, best.controls) == pytest.approx(best.cost)
    assert ej.verify(best.problem).holds


def test_a_class_from_a_script_keeps_its_parameters_in_another_process(tmp_path):
    run_script(f"""
        import cloudpickle, equinox as eqx, ecojax as ej
        class Inner(eqx.Module):
            factor: float = 1.0
        class Mine(ej.Model):
            states = ("n",)
            inner: Inner
            r: float = 1.0
            def rates(self, t, x, u):
                return dict(n=self.r * self.inner.factor)
        problem = ej.Problem(Mine(Inner(2.0), r=3.0), initial=dict(n=0), horizon=1, terminal_cost=lambda t, x, p: x.n)
        open({str(tmp_path / "p")!r}, "wb").write(cloudpickle.dumps(problem))""")
    assert ej.cost(pickle.loads((tmp_path / "p").read_bytes())) == pytest.approx(6)


@pytest.mark.slow
def test_a_worker_whose_problem_differs_from_the_clients_is_caught(monkeypatch):
    import distributed

    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    settings = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert ej.sweep(decay(), dict(r=[2]), client=client).cost.item() == pytest.approx(np.exp(-2), rel=1e-5)
        monkeypatch.setattr(OUTSIDE, "rate", 3.0)
        with pytest.raises(ej.InputError, match="does not compute what the client's does"):
            ej.sweep(decay(), dict(r=[2]), client=client)


def test_a_resume_goes_by_what_is_computed(tmp_path):
    def penalty(weight, t, x, u, p):
        return weight * jnp.maximum(x.n - 8, 0)

    def run(weight):
        return ej.sweep(
            GROWTH.replace(running_cost=functools.partial(penalty, weight), r=functools.partial(jnp.add, 1)),
            dict(K=[10]),
            out=tmp_path,
        )

    first = run(1.0)
    with compilations() as compiled:
        assert run(1.0).cost == first.cost
    assert "jit(by_fixed_steps)" not in compiled
    with pytest.raises(ej.InputError, match="differs in its equations, costs or controls"):
        run(10.0)


@pytest.mark.slow
def test_float32_sweeps_and_float64_calls_share_arrays_in_any_order():
    days = np.linspace(0, 1, 2000)
    problem = decay(Decay(r=lambda t: jnp.interp(t, days, days)))
    for precision in ("float64", "float32", "float64"):
        found = ej.sweep(problem, dict(n=[1]), precision=precision).cost
        assert (found.dtype, found.item()) == (precision, pytest.approx(np.exp(-0.5), rel=1e-5))
    stiff = ej.sweep(GROWTH, dict(r=[3e4]), precision="float32", outputs=["cost"])
    assert stiff.cost.item() == pytest.approx(10, rel=1e-3)
    assert ej.sweep(GROWTH, dict(r=[1e6, 1e10]), outputs=["final"]).final_n.values == pytest.approx([10, 10])


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="it reads Linux's account of the process")
def test_a_loop_over_new_costs_stops_growing():
    done = run_script("""
        import gc, ecojax as ej, ecojax.runtime.kernels as kernels
        kernels.MOST_PROGRAMS = 2
        problem = ej.load("rebelo2022/seasonal")
        for price in range(21):
            assert abs(ej.cost(problem.replace(running_cost=lambda t, x, u, p: price)) - 9 * price) < 1e-9
            if price in (8, 20):
                gc.collect()
                maps = open("/proc/self/maps").readlines()
                print(len(maps), int(open("/proc/self/statm").read().split()[1]) * 4e-3)""")
    maps, megabytes = np.diff(np.loadtxt(done.stdout.splitlines()), axis=0)[0]
    assert maps < 100
    assert megabytes < 25


def test_derived_fields_in_a_chain_and_values_given_for_them():
    class Chain(Base):
        time: float = 4.0
        rate: float = 0.0
        speed: float = 0.0

        def __post_init__(self):
            self.speed = 1 / self.time
            self.rate = 2 * self.speed

    class Drops(OwnInit):
        def __init__(self, size=2.0, weeks=1.0):
            self.size, self.time, self.rate = size, 7 * weeks, size / 7 / weeks

    assert decay(Chain()).replace(speed=3).replace(time=9).values.rate == 6
    assert decay(IfNone(rate=0.5)).replace(size=6).values.rate == 0.5
    assert decay(Drops()).replace(size=14).values.rate == 2
    with pytest.warns(UserWarning, match="from 'size'.*stay as they are"):
        decay(Drops(weeks=2.0)).replace(size=14)
