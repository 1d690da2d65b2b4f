"""Claims about the costates' jump at a threshold, and the truth, at a point on that threshold."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.claims import Claims, Functions
from ecojax.core.errors import InputError, located, require_known
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, names_of, states_of, values_at
from ecojax.core.roster import flat
from ecojax.events.thresholds import FURTHER, Thresholds
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import Vocabulary, parse_condition
from ecojax.expressions.terms import is_call
from ecojax.structure.switches import switches_of
from ecojax.verification.calculus import Calculus, Values
from ecojax.verification.conditions import gap_in
from ecojax.verification.measure import Measurer, Reading
from ecojax.verification.points import Points
from ecojax.verification.pulse_measure import Gap, inner, on_threshold
from ecojax.verification.stages import has_thresholds, names_of_multipliers, without_conditions

# Of the states' size: how far from a threshold each side is read. It is far below the tolerance of a claim.
_BESIDE = 1e-11


class CrossingClaims(NamedTuple):
    """Those about one threshold, with its jumps as their `adjoint`."""

    condition: str
    gap: Formula
    claims: Claims


class Crossed(NamedTuple):
    """A point just before a crossing, and the reading of each costate's jump there."""

    t: Array
    x: Values
    readings: dict[str, Reading]


def split_crossings(problem: Problem, claims: Claims) -> tuple[Claims, list[CrossingClaims]]:
    """Return the claims that no threshold has to do with, and those under the condition of each."""
    pulses = [pulse.name for pulse in problem.pulses]
    conditions = [k for k, v in claims.jumps.items() if isinstance(v, Mapping) and k not in pulses and {*"<>"} & {*k}]
    definitions = formula.definitions if (formula := getattr(problem.model, "definitions", None)) and conditions else {}
    names = [*names_of(problem), *definitions, "t"]
    vocabulary, found = Vocabulary(names, groups=problem._groups.with_spare_indices(names)), []
    for text in conditions:
        with located(f"The jumps at '{text}'"):
            if not has_thresholds(problem):
                raise InputError("no rate or cost has a threshold on a state.")
            if not is_call(tree := parse_condition(text, vocabulary), "<", "<=", ">", ">="):
                raise InputError("a threshold is one comparison, as in x > 1.")
            require_known("costate", jumps := cast(Functions, claims.jumps[text]), claims.costates.values())
        found.append(
            CrossingClaims(text, Formula(gap_in(tree), definitions), dataclasses.replace(claims, adjoint=jumps))
        )
    others = {name: given for name, given in claims.jumps.items() if name not in conditions}
    return dataclasses.replace(claims, jumps=others), found  # type: ignore[arg-type]


class _CrossingMeasurer(Measurer):
    """Its `adjoint` reads the costates just before a crossing, in the direction in which the rates make one."""

    def __init__(self, problem: Problem, claims: Claims, point: Points, gap: Gap, multiplier: Array | None) -> None:
        super().__init__(problem, claims, point)
        t, given = point.t, point.x
        x = on_threshold(gap, t, given)
        self.normal, self.multiplier = jax.grad(gap, 1)(t, x), multiplier
        way = {name: given[name] ** 2 * self.normal[name] for name in x}
        size = inner(jax.tree.map(jnp.abs, self.normal), {k: jnp.abs(x[k]) + jnp.abs(given[k]) for k in x})
        step = _BESIDE * size / inner(self.normal, way)

        def beside(steps: Array) -> tuple[Values, Array, Array]:
            """Return the states, the rates and then the running cost, and how fast the gap grows."""
            moved = {name: x[name] + steps * step * way[name] for name in x}
            rates = {k: rate + 0 * x[k] for k, rate in self.calculus.rates(t, moved, point.u).items()}
            speed = jax.jvp(gap, (t, moved), (jnp.ones_like(t), rates))[1]
            return (
                moved,
                flat([*(rates[k] for k in problem.model.states), self.calculus.running(t, moved, point.u)]),
                speed,
            )

        places, terms, speeds = jax.vmap(beside)(jnp.array([-1, 1, -FURTHER, FURTHER]))
        near, far = terms[1] - terms[0], terms[3] - terms[2]
        # Across a corner the difference grows with the distance, and across a guard against 0/0 it shrinks.
        rise = jnp.where(
            jnp.abs(near) <= jnp.abs(far) / 2, 0, jnp.where(jnp.abs(near) < 2 * jnp.abs(far), near, jnp.nan)
        )
        before = (speeds[0] < 0) * 1
        # Where the two sides push against each other, or apart, nothing crosses.
        self.rise = jnp.where(speeds[0] * speeds[1] > 0, rise / jnp.abs(speeds[before]), jnp.nan)
        self.sides = jax.tree.map(lambda values: values[:2], places)
        self.point = point._replace(x=jax.tree.map(lambda values: values[before], places))

    def _truths(self, q: Values) -> dict[str, Reading]:
        terms = self.rise[:-1] * flat(q[state] for state in self.problem.model.states)
        paired, costed, size = terms.sum(), self.rise[-1], jnp.abs(terms).sum()
        # A multiplier that the claims name is added as it is, whatever the scale of their costates.
        if self.multiplier is not None:
            paired, costed, size = self.multiplier, jnp.zeros(()), self.multiplier
        return {k: Reading(0.0, q[k] + paired * n, costed * n, size * jnp.abs(n)) for k, n in self.normal.items()}


def _gap_of(own: CrossingClaims, problem: Problem, point: Points, t: Array, x: Values) -> Array:
    named = Calculus(problem).named
    return jnp.asarray(own.gap(t, named(x), named(point.u), values_at(problem, t)), dtype=float)


def read_claimed(problem: Problem, own: CrossingClaims, point: Points) -> Crossed:
    gap = functools.partial(_gap_of, own, problem.replace(**point.parameters), point)
    multiplier = point.arbitrary.get(names_of_multipliers(problem, own.claims).crossings)
    measurer = _CrossingMeasurer(problem, own.claims, point, gap, multiplier)
    return Crossed(point.t, measurer.point.x, measurer.adjoint())


def read_unclaimed(problem: Problem, claims: Claims, claimed: list[CrossingClaims], point: Points) -> Crossed:
    """Read each costate that has an equation as if it were continuous at one of the model's thresholds.

    Its reading is NaN where a claim gives its jump.
    """
    varied, states = problem.replace(**point.parameters), states_of(problem)
    plain = without_conditions(varied)
    thresholds = Thresholds(switches_of(plain), jax.tree.leaves(plain), states.size)
    u = controls_of(problem).vector(point.u[name] for name in problem.bounds)

    def bands(t: Array, x: Values) -> tuple[Array, Array, Array]:
        return thresholds.bands(t, states.vector(x[name] for name in states.names), u)

    values, below, above = bands(point.t, point.x)
    i = (jnp.mod(1e4 * point.t, 1) * values.size).astype(int)
    level = jnp.where(values[i] - below[i] < above[i] - values[i], below[i], above[i])
    unchanged = {name: functools.partial(lambda name, t, x, u, q, p: q[name], name) for name in claims.adjoint}
    measurer = _CrossingMeasurer(
        problem, dataclasses.replace(claims, adjoint=unchanged), point, lambda t, x: bands(t, x)[0][i] - level, None
    )
    readings = measurer.adjoint()
    for own in claimed:
        gaps = jax.vmap(functools.partial(_gap_of, own, varied, point, point.t))(measurer.sides)
        for name in readings.keys() & own.claims.adjoint.keys():
            reading = readings[name]
            readings[name] = reading._replace(claimed=jnp.where(gaps[0] * gaps[1] < 0, jnp.nan, reading.claimed))
    return Crossed(point.t, measurer.point.x, readings)
