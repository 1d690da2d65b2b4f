"""Seeded random points at which claims are compared with the truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecojax.core.model import parameters_of
from ecojax.core.problem import Problem, bound_vectors, horizon_range, initial_vector
from ecojax.simulation.choose import is_age_structured
from ecojax.verification.calculus import NEWBORN

_AGES = 12


class Points(NamedTuple):
    """Points 2k and 2k + 1 share their parameters, and the first two have the problem's own."""

    t: Any
    x: dict[str, Any]
    u: dict[str, Any]
    q: dict[str, Any]
    parameters: dict[str, Any]
    arbitrary: dict[str, Any]

    def witness(self, index: int, costates: Any) -> dict[str, float]:
        q = {name: self.q[state] for state, name in costates.items()}
        named = {"t": self.t, **self.x, **self.u, **q, **self.parameters, **self.arbitrary}
        return {name: float(values[index]) for name, values in named.items() if values.ndim == 1}


def random_points(problem: Problem, count: int, seed: int, arbitrary: Sequence[str]) -> Points:
    """Two thirds lie around the problem's values. The rest are all of order 1, so that no term is drowned."""
    random = np.random.default_rng(seed)
    plain = (np.arange(count) // 2) % 3 == 2

    def around(value: Any, spread: float) -> np.ndarray:
        shape = (count, *np.shape(value))
        own = ~plain.reshape(-1, *[1] * np.ndim(value)) & (value != 0)
        unit = np.where(np.less(value, 0), -1, 1) * random.uniform(0.1, 0.95, shape)
        return np.where(own, value * np.exp(random.uniform(-spread, spread, shape)), unit)

    def parameter(value: Any) -> np.ndarray:
        values = around(value, 0.5)
        values[0] = value
        return values[np.arange(count) // 2 * 2]

    def control(low: float, high: float) -> np.ndarray:
        if not 0 < high - low < np.inf:
            low = low if np.isfinite(low) else min(high, 1) - 2
            high = low + 2
        return random.uniform(low, high, count)

    numbers = {**parameters_of(problem.model), **vars(problem.weights)}
    numbers = {name: value for name, value in numbers.items() if name not in problem._derivation.fields}
    x = {
        name: around(value, 1.0)
        for name, value in zip(problem.initial, np.asarray(initial_vector(problem)), strict=True)
    }
    if is_age_structured(problem):
        x["density"] = around(np.ones(_AGES), 1.0)
    shapes = {name: values.shape for name, values in x.items()} | (
        {NEWBORN: (count,)} if is_age_structured(problem) else {}
    )
    span = 10.0 if problem.horizon is None else float(horizon_range(problem)[1])
    return Points(
        problem.start + random.uniform(0, span, count),
        x,
        {
            name: control(*limits)
            for name, *limits in zip(problem.bounds, *map(np.asarray, bound_vectors(problem)), strict=True)
        },
        {name: random.normal(size=shape) * 10 ** random.uniform(-2, 2, shape) for name, shape in shapes.items()},
        {name: parameter(np.asarray(value)) for name, value in numbers.items() if hasattr(value, "shape")},
        {name: random.uniform(0.1, 1, count) for name in arbitrary},
    )
