import os
import subprocess
import sys
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import GROWTH, REGULATOR, Linear, compilations

import ecojax as ej


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(horizn=3), "Did you mean 'horizon'"),
        (dict(u=(1, 0)), "bounds of 'u' are reversed"),
        (dict(initial={}), "'x' has no initial value"),
        (dict(bounds={}), "'u' has no bounds"),
        (dict(a=float("nan")), "'a' must be a finite number"),
        (dict(a="3"), "'a' must be a number"),
        (dict(a=[1, 2]), "use sweep"),
        (dict(horizon=0), "must be positive"),
        (dict(horizon=(3, 2)), "reversed"),
        (dict(horizon=(1, 2), periods=1), "free horizon"),
        (dict(weights=dict(a=1)), "'a' is used twice"),
        (dict(running_cost=lambda x: 0), r"function of \(t, x, u, p\)"),
        (dict(sense="maximise"), "Did you mean 'maximize'"),
        (dict(model=Linear), "not the class"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(change, words):
    with compilations() as compiled, pytest.raises(ej.InputError, match=words):
        REGULATOR.replace(**change)
    assert not compiled


def test_a_misspelt_name_in_a_cost_is_named():
    with pytest.raises(ej.InputError, match=r"Unknown name 'ww'\. Did you mean 'w'"):
        ej.solve(REGULATOR.replace(running_cost=lambda t, x, u, p: p.ww * u.u**2))


def test_replace_reaches_every_kind_of_name_and_keeps_the_original():
    changed = REGULATOR.replace(a=2, w=3, x=4, u=0.5, horizon=7)
    assert dict(changed.values) == dict(a=2, b=1, w=3, x=4)
    assert (changed.bounds.u, changed.horizon) == ((0.5, 0.5), 7)
    assert REGULATOR.values.a == 0


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: jnp.cos(t), np.sin(2)),
        (ej.Table([0, 2], [0, 1]), 1),
        (ej.Table([0, 0.7], [1, -1], steps=True), -0.6),
    ],
)
def test_a_parameter_may_depend_on_time(rate, integral):
    assert ej.simulate(REGULATOR.replace(a=rate)).states.x[-1] == pytest.approx(np.exp(integral), rel=1e-7)


def test_a_field_declared_callable_is_left_for_the_model_to_call():
    class Forced(ej.Model):
        states = ("x",)
        forcing: Callable

        def rates(self, t, x, u):
            return dict(x=self.forcing(2 * t))

    assert ej.simulate(ej.Problem(Forced(jnp.cos), initial=dict(x=0), horizon=1)).states.x[-1] == pytest.approx(
        np.sin(2) / 2
    )


def test_an_initial_value_follows_the_parameters():
    assert ej.cost(GROWTH.replace(n=lambda p: p.K).replace(K=3)) == pytest.approx(3)


def test_a_changed_outside_number_is_not_served_from_old_code():
    def terminal(t, x, p):
        return price

    for price in (1.0, 2.0):
        assert ej.cost(GROWTH.replace(terminal_cost=terminal)) == price


@pytest.mark.parametrize(("before", "setting", "kind"), [("", None, "64"), ("import jax", None, "64"), ("", "0", "32")])
def test_importing_turns_on_float64_and_loads_nothing_heavy(before, setting, kind):
    code = f"""{before}
import sys, ecojax, jax.numpy as jnp
ecojax.solve
heavy = ("matplotlib", "pandas", "xarray", "dask", "sympy")
print(jnp.zeros(1).dtype, [name for name in heavy if name in sys.modules])"""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": setting} if setting else {}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == f"float{kind} []\n"
