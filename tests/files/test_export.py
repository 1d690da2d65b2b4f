"""A problem written out as a model file, and read back."""

import numpy as np
import pytest
from helpers import MODELS, REGULATOR, model_file

import ecojax as ej
from ecojax.core.groups import shape_of
from ecojax.core.moments import with_times_read
from ecojax.core.past import at_rest, history_of
from ecojax.core.readings import horizon_range, indices_of, initial_vector, known_bounds, rates_of, resolve
from ecojax.core.stamping import example_arguments
from ecojax.files.export import exported

import jax  # isort: skip  (importing ecojax must come first)
import jax.numpy as jnp  # isort: skip


class Patches(ej.Model):
    states = ("n",)
    controls = ("u",)
    tau: float = 0.7
    r: object = (0.5, 0.9)
    mixing: object = ((0, 0.1), (0.3, 0))
    season: float = lambda t: 1 + jnp.sin(t) / 3
    rain: float = 1.0

    def rates(self, t, x, u):
        growth = self.r * self.season * self.rain * (1 - x(t - self.tau).n)
        return dict(n=x.n * (growth - u.u) + self.mixing @ x.n)


def patches():
    return ej.Problem(
        Patches(rain=ej.Table([0, 2, 5], [1, 0.5, 2], steps=True)),
        groups=dict(i=["north", "south"], j="i"),
        dims=dict(n="i", u="i", r="i", mixing=("i", "j")),
        initial=dict(n=lambda p: p.r / 2),
        bounds=dict(u=(0, np.array([1, np.inf]))),
        horizon=6,
        start=0.25,
        history=dict(n=lambda t: jnp.exp(t)),
        weights=dict(least=0.1),
        running_cost=lambda t, x, u, p: jnp.sum(u.u * x.n),
        terminal_cost=lambda t, x, p: x.n[1],
        sense="maximize",
        periods=[0.25, 2, 6.25],
        constraints=[
            ej.Constraint("always", lambda t, x, u, p: x.n, at_least=lambda p: p.least, at_most=3, over="i"),
            ej.Constraint("total", lambda t, x, u, p: jnp.sum(u.u), equal_to=2),
        ],
        pulses=[
            ej.Pulse(lambda t, x, u, p: dict(n=0.8 * x.n), at=[1, lambda p: 3 * p.tau]),
            ej.Pulse(cost=lambda t, x, u, p: x.n[0], every=2, start=1),
        ],
        labels=dict(n='Fish, "adult"'),
    )


def in_order(constraints):
    return sorted(constraints, key=lambda constraint: constraint.kind)


def settings_of(problem):
    limits = [
        np.broadcast_to(resolve(problem, limit), shape_of(indices_of(problem, constraint)))
        for constraint in in_order(problem.constraints)
        for _, limit, _ in constraint._sides()
    ]
    timings = [time for pulse in problem.pulses for time in (*(pulse.at or ()), pulse.every, pulse.start)]
    ranges = [end for name in problem.choose for end in problem.choose[name]]
    others = [resolve(problem, setting) for setting in (*limits, *timings, *ranges) if setting is not None]
    return np.concatenate([initial_vector(problem), known_bounds(problem), horizon_range(problem), *others], axis=None)


def functions_of(problem):
    """What each gives at one point."""
    t, x, u, p = example_arguments(problem, jnp.asarray(-0.3))
    present, (x, u) = x, at_rest(problem, x, u)
    along = [problem.running_cost, problem.burden, problem.spending, *(pulse.cost for pulse in problem.pulses)]
    rates, changes = rates_of(problem, t, x, u), [pulse.change(t, x, u, p) for pulse in problem.pulses if pulse.change]
    values = [np.broadcast_to(own.get(k, 0), np.shape(x[k])) for own in (rates, *changes) for k in problem.initial]
    values += [function(t, x, u, p) for function in along if function]
    values += [function(t, x, p) for function in (problem.terminal_cost, *(k.when for k in problem.pulses)) if function]
    values += [np.mean(history_of(problem, name, t, p)) for name in problem.history]
    for c in in_order(problem.constraints):
        values.append(
            with_times_read(c.name, c.quantity, t, present, present, p) if c.kind == "final" else c.quantity(t, x, u, p)
        )
    return np.concatenate(jax.tree.leaves(values), axis=None, dtype=float)


def round_trip(problem, folder):
    again = ej.load(model_file(folder, exported(problem)))
    for name in ("sense", "periods", "on_off", "switches", "labels", "groups"):
        assert getattr(again, name) == getattr(problem, name)
    return again


@pytest.mark.filterwarnings("ignore:.*nothing uses")
@pytest.mark.parametrize("target", [*sorted(MODELS.glob("*.toml")), "rebelo2022/seasonal", "rahmani2020/vi"], ids=str)
def test_each_example_has_the_same_functions(target, tmp_path):
    problem = ej.load(target)
    problem = problem.replace(horizon=5) if problem.horizon is None else problem
    again = round_trip(problem, tmp_path)
    assert again.noise == problem.noise
    assert settings_of(again) == pytest.approx(settings_of(problem), rel=1e-14)
    assert functions_of(again) == pytest.approx(functions_of(problem), rel=1e-11, nan_ok=True)


def test_a_python_model_with_everything_has_the_same_functions(tmp_path):
    problem = patches()
    again = round_trip(problem, tmp_path)
    assert settings_of(again) == pytest.approx(settings_of(problem), rel=1e-14)
    assert functions_of(again) == pytest.approx(functions_of(problem), rel=1e-12)


def test_what_no_file_can_state_is_refused():
    with pytest.raises(ej.InputError, match="cannot be written out"):
        exported(REGULATOR.replace(running_cost=lambda t, x, u, p: jnp.interp(t, jnp.arange(3.0), jnp.ones(3))))
