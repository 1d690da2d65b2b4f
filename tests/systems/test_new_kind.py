"""A new kind of model, made as docs/architecture.md says, with no edit to the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecojax as ej
from ecojax.core.capabilities import Kind
from ecojax.core.cells import CellModel
from ecojax.core.model import at_time
from ecojax.core.named import Named
from ecojax.systems.choose import SYSTEMS
from ecojax.systems.ode import OdeSystem


class DiffusionModel(CellModel):
    """A density on [0, 1] with closed ends, which obeys dn/dt = D n'' + reaction."""

    _kind = Kind("diffusion", verbs=("simulate", "solve", "sweep", "optimised sweep"))
    _summaries = ("total", "left")

    def _stand_ins(self, level):
        return dict(density=level + jnp.zeros(self.cells), total=level, left=level)

    def _cell_terms(self, t, x, u):
        return [self.reaction(t, x, u)]

    def _initial_terms(self, x):
        return [self.initial_density((jnp.arange(self.cells) + 0.5) / self.cells)]


class DiffusionSystem(OdeSystem):
    @property
    def size(self):
        return self.problem.model.cells

    def initial_states(self):
        return self.problem.model._initial_terms(None)[0]

    def view(self, t, y):
        n = y[: self.size]
        return Named(dict(density=n, total=n.mean(), left=n[: self.size // 2].sum() / self.size))

    def state_rates(self, t, x, u):
        model = at_time(self.problem.model, t)
        flux = jnp.pad(-model.D * jnp.diff(x.density) * self.size, 1)
        return [model.reaction(t, x, u) - jnp.diff(flux) * self.size]


SYSTEMS[DiffusionModel] = DiffusionSystem


class Pest(DiffusionModel):
    controls = ("u",)
    D: float = 0.02
    r: float = 0.5

    def reaction(self, t, x, u):
        return (self.r - u.u) * x.density

    def initial_density(self, place):
        return 1 + 0.5 * jnp.cos(jnp.pi * place)


class Mixed(ej.Model):
    states = ("total",)
    controls = ("u",)
    r: float = 0.5

    def rates(self, t, x, u):
        return dict(total=(self.r - u.u) * x.total)


COMMON = dict(horizon=2, bounds=dict(u=(0, 3)), running_cost=lambda t, x, u, p: x.total + u.u**2)
PEST = ej.Problem(Pest(cells=20), **COMMON)


def left_half(t, D, growth):
    return np.exp(growth * t) * (0.5 + 0.5 / np.pi * np.exp(-D * np.pi**2 * t))


def test_it_simulates_and_has_gradients():
    run = ej.simulate(PEST, dict(u=0.2))
    np.testing.assert_allclose(run.states.left, left_half(run.time, 0.02, 0.3), rtol=1e-3)
    assert run.peaks.total == pytest.approx(np.exp(0.6), rel=1e-7)
    slope = jax.grad(lambda r: ej.simulate(PEST.replace(r=r)).states.total[-1])(0.5)
    assert float(slope) == pytest.approx(2 * np.exp(1), rel=1e-7)


def test_it_solves_as_the_well_mixed_model_does():
    best, mixed = ej.solve(PEST), ej.solve(ej.Problem(Mixed(), initial=dict(total=1), **COMMON))
    assert best.status == "converged" and best.cost == pytest.approx(mixed.cost, rel=1e-5)
    assert best.states.total[-1] == pytest.approx(mixed.states.total[-1], rel=1e-3)


def test_it_sweeps():
    runs = ej.sweep(PEST, dict(D=[0.01, 0.05, 0.2]))
    np.testing.assert_allclose(runs.final_left, left_half(2, runs.D, 0.5), rtol=1e-3)


def test_any_other_verb_refuses_it_by_name():
    with pytest.raises(ej.InputError, match="diffusion"):
        ej.equilibria(PEST)
