"""Seeded random points at which claims are compared with the truth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ecojax.core.groups import Groups, entries_over
from ecojax.core.model import parameters_of
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, horizon_range, initial_vector, known_bounds, states_of
from ecojax.systems.choose import is_age_structured
from ecojax.verification.calculus import NEWBORN

_AGES, _MOST_WITNESSED = 12, 1000


class Points(NamedTuple):
    """Points 2k and 2k + 1 share their parameters, and the first two have the problem's own.

    With delays they lie on `paths`, which `on_paths` adds.
    """

    t: Any
    x: dict[str, Any]
    u: dict[str, Any]
    q: dict[str, Any]
    parameters: dict[str, Any]
    arbitrary: dict[str, Any]
    paths: Any = None

    def witness(self, index: int, costates: Mapping[str, str], groups: Groups) -> dict[str, float]:
        found: dict[str, float] = {}
        tables = {"t": self.t}, self.x, self.u, {state: self.q[state] for state in costates}, self.parameters
        for table in (*tables, self.arbitrary):
            for name, values in table.items():
                if values.shape[1:] == groups.shape(name) and values[index].size <= _MOST_WITNESSED:
                    entries = entries_over(costates[name] if table is tables[3] else name, groups.arrays.get(name, ()))
                    found |= dict(zip(entries, np.ravel(values[index]).tolist(), strict=True))
        return found


def random_points(problem: Problem, count: int, seed: int, arbitrary: Mapping[str, tuple[int, ...]]) -> Points:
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
        nearest = np.clip(np.clip(0, low, high) + np.array([[-2], [2]]), low, high)
        lows, highs = np.where(plain, nearest, [[low], [high]])
        return random.uniform(lows, highs, count)

    numbers = {**parameters_of(problem.model), **vars(problem.weights)}
    numbers = {name: value for name, value in numbers.items() if name not in problem._derivation.fields}
    initial = states_of(problem).named(np.asarray(initial_vector(problem)))
    x = {name: around(initial[name], 1.0) for name in initial}
    if is_age_structured(problem):
        x["density"] = around(np.ones(_AGES), 1.0)
    shapes = {name: values.shape for name, values in x.items()} | (
        {NEWBORN: (count,)} if is_age_structured(problem) else {}
    )
    span = 10.0 if problem.horizon is None else float(horizon_range(problem)[1])
    times = problem.start + random.uniform(0, span, count)
    controls = np.reshape([control(*limits) for limits in known_bounds(problem).T], (-1, count)).T
    return Points(
        times,
        x,
        dict(vars(controls_of(problem).named(controls))),
        {name: random.normal(size=shape) * 10 ** random.uniform(-2, 2, shape) for name, shape in shapes.items()},
        {name: parameter(np.asarray(value)) for name, value in numbers.items() if hasattr(value, "shape")},
        {name: random.uniform(0.1, 1, (count, *shape)) for name, shape in arbitrary.items()},
    )
