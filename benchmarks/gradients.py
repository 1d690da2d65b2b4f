"""What a gradient in a schedule of 1000 values costs, in runs of the same model."""

from timing import header, race, row, use_cores

use_cores(1)

import numpy as np  # noqa: E402

import ecojax as ej  # noqa: E402

import jax  # noqa: E402  # isort: skip


class Logistic(ej.Model):
    states = ("n",)
    controls = ("u",)

    def crowding(self, t, x):
        return x.n

    def rates(self, t, x, u):
        return dict(n=x.n * (1 - self.crowding(t, x) - u.u))


class Switching(Logistic):
    def crowding(self, t, x):
        return jax.numpy.where(x.n > 0.5, 1.2, 1) * x.n


class Delayed(Logistic):
    def crowding(self, t, x):
        return x(t - 1).n


def harvest(model, **more):
    cost = dict(running_cost=lambda t, x, u, p: u.u**2 - u.u * x.n)
    return ej.Problem(model, initial=dict(n=0.1), horizon=30, bounds=dict(u=(0, 1)), **cost, **more)


PROBLEMS = {
    "plain": harvest(Logistic()),
    "a threshold": harvest(Switching()),
    "pulses": harvest(Logistic(), pulses=[ej.Pulse(lambda t, x, u, p: dict(n=0.7 * x.n), every=2)]),
    "a delay": harvest(Delayed()),
    "age structure": ej.load("yi2025"),
}


def measure(problem):
    times, control = np.linspace(0, problem.horizon, 1001)[:-1], next(iter(problem.bounds))
    values = 0.1 + 0.05 * np.sin(times)

    def cost(values):
        return ej.cost(problem, ej.Schedule(times, {control: values}))

    run, gradient = jax.jit(cost), jax.jit(jax.grad(cost))
    best, _ = race(dict(run=lambda: float(run(values)), gradient=lambda: np.asarray(gradient(values))))
    return f"{1e3 * best['run']:.1f}", f"{best['gradient'] / best['run']:.1f}"


if __name__ == "__main__":
    header("Gradients")
    row("Model", "A run, ms", "A gradient, in runs")
    for name, problem in PROBLEMS.items():
        row(name, *measure(problem))
