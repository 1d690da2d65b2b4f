"""The corrected adjoints, integrated backwards with diffrax, against autodiff and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecojax as ej
from ecojax.core.named import Named, label, stack
from ecojax.core.readings import initial_vector, values_at
from ecojax.optimization.transcription.grid import first_grid
from ecojax.optimization.transcription.shooting import Transcription
from ecojax.papers.index import CLAIMS


def by_autodiff(problem, intervals, z, step=1.0):
    """The rollout, the initial costates, and the cost's derivative as all of z moves: exact and differenced."""
    stages = Transcription(problem, False, jax.tree.map(jnp.asarray, first_grid(problem, intervals)), jnp.inf, step)
    rollouts = jax.lax.map(
        lambda h: stages.roll(jnp.full((intervals, stages.space.width), z + h)), jnp.array([0, 1e-6, -1e-6])
    )
    here = jax.tree.map(lambda leaf: leaf[0], rollouts)
    gradient, costates = stages.gradient(here, 1.0, here.path, here.final)
    return stages, here, costates[0], gradient.sum(), (rollouts.cost[1] - rollouts.cost[2]) / 2e-6


def by_hand(problem, claims, z):
    states, controls = problem.model.states, problem.model.controls
    upper = stack(problem.bounds[name][1] for name in controls)
    u, names = z * upper, [claims.costates[state] for state in states]

    def solve(rates, t0, t1, y0):
        accurate = dict(
            stepsize_controller=diffrax.PIDController(1e-13, 1e-15),
            saveat=diffrax.SaveAt(t1=True, dense=True),
        )
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates), diffrax.Tsit5(), t0, t1, None, y0, max_steps=20000, **accurate
        )

    def forward(t, x, _):
        rates = problem.model.rates(t, label(states, x), label(controls, u))
        return stack(rates[name] for name in states)

    path = solve(forward, 0, problem.horizon, initial_vector(problem))

    def backward(t, y, _):
        x, p = label(states, path.evaluate(jnp.clip(t, 0, problem.horizon))), values_at(problem, t)
        given = t, x, label(controls, u), label(names, y), p
        # The running cost is quadratic in each control, so dH/du is its curvature times u less the law.
        bend = jnp.diag(jax.hessian(lambda u: problem.running_cost(t, x, label(controls, u), p))(u))
        slope = bend * (u - stack(claims.controls[name](*given) for name in controls))
        return stack([*(claims.adjoint[name](*given) for name in names), -slope @ upper])

    return solve(backward, problem.horizon, 0, jnp.zeros(len(states) + 1)).ys[0]


@pytest.mark.parametrize(
    ("name", "steps"),
    [("qiu2024/2", 400), ("rahmani2020/vi", 200), ("amalia2018/1", 1600), ("rebelo2022/seasonal", 400)],
)
def test_the_gap_falls_at_fourth_order(name, steps):
    problem = ej.load(name).replace(**dict(horizon=3) if name.startswith("amalia") else {})
    hand = jax.jit(lambda: by_hand(problem, CLAIMS[name.split("/")[0]].CORRECTED, 0.4))()

    @jax.jit
    def gaps(step):
        _, _, costates, slope, differenced = by_autodiff(problem, 10, 0.4, step)
        return (
            jnp.abs(costates[:-1] - hand[:-1]).max() / jnp.abs(hand[:-1]).max(),
            jnp.abs(slope / hand[-1] - 1),
            differenced / slope,
        )

    coarse, fine = np.array(gaps(1 / steps)), np.array(gaps(0.5 / steps))
    assert fine[:2].max() < 1e-5
    np.testing.assert_allclose(np.log2(coarse[:2] / fine[:2]), 4, atol=0.5)
    assert fine[2] == pytest.approx(1, abs=1e-6)


def age_gaps(cells):
    problem, claims, steps = (
        ej.load("yi2025").replace(cells=cells),
        CLAIMS["yi2025"].CORRECTED,
        cells * 3 // 2,
    )
    _, rollout, costates, slope, differenced = by_autodiff(problem, steps, 0.5)
    width, p, u = 2 / cells, values_at(problem, 0.0), Named(dict(u=2.0))
    ages = (jnp.arange(cells) + 0.5) * width

    def view(k):
        density, (ce, c0) = rollout.nodes[k, 1 : cells + 1], rollout.nodes[k, cells + 1 : cells + 3]
        whole = dict(population=width * density.sum(), integral=lambda values: width * values.sum())
        return Named(dict(ce=ce, c0=c0, density=density, ages=ages) | whole)

    def rates(t, y, k):
        # y[0] follows the characteristics over step k: the first is born in it and the last dies in it.
        late = t > (k + 0.5) * width
        q1 = jnp.where(late, y[0][:-1], y[0][1:])
        given = t, view(k + late), u, Named(dict(q1=q1, q1_0=1.5 * q1[0] - 0.5 * q1[1], q2=y[1], q3=y[2])), p
        along = claims.adjoint["q1"](*given)
        along = jnp.where(late, jnp.pad(along, (0, 1)), jnp.pad(along, (1, 0)))
        return (
            along,
            claims.adjoint["q2"](*given),
            claims.adjoint["q3"](*given),
            -4 * p.sigma3 * (2 - claims.controls["u"](*given)),
        )

    def back(y, k):
        term, solver, y = diffrax.ODETerm(rates), diffrax.Heun(), (jnp.pad(y[0], (0, 1)), *y[1:])
        span = (k + 1) * width, k * width
        y = solver.step(term, *span, y, k, solver.init(term, *span, y, k), False)[0]
        return (y[0][1:], *y[1:]), None

    end = claims.transversality["q1"](3.0, view(steps), p), *jnp.zeros(3)
    (q1, q2, q3, hand), _ = jax.lax.scan(back, end, jnp.arange(steps)[::-1])
    by_hand = -p.sigma1 * jnp.array([q1[cells // 4 : cells // 2].sum() * width, q2, q3])
    exact = jnp.array([costates[1 + cells // 4 : 1 + cells // 2].sum(), *costates[cells + 1 : cells + 3]])
    return jnp.abs(by_hand / exact - 1).max(), jnp.abs(slope / hand - 1), differenced / slope


@pytest.mark.slow
def test_the_gap_of_the_adjoint_pde_falls_at_second_order():
    coarse, fine = (np.array(jax.jit(age_gaps, static_argnums=0)(cells)) for cells in (100, 200))
    assert fine[:2].max() < 2e-3
    np.testing.assert_allclose(np.log2(coarse[:2] / fine[:2]), 2, atol=0.3)
    assert fine[2] == pytest.approx(1, abs=1e-6)
