"""Intervals for R0, and for any formula in the parameters."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError, located
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.readings import initial_vector, names_of, states_of, values_at
from ecojax.core.roster import shaped
from ecojax.core.stamping import untitled
from ecojax.estimation.coordinates import Coordinates
from ecojax.estimation.inference import Inference
from ecojax.estimation.profiles import profile
from ecojax.expressions.formula import Formula
from ecojax.expressions.parser import parse
from ecojax.runtime.kernels import kernel
from ecojax.steady.reproduction import reproduction_number
from ecojax.structure.vocabulary import definitions_of, vocabulary_of

# A quantity that the likelihood lets grow by this factor is taken to have no end.
_ENDLESS = 1e4


class Derived(NamedTuple):
    """A quantity that follows from the estimates.

    Attributes:
        estimate: its value at the estimates.
        interval: `(low, high)`, from its own profile likelihood.
    """

    estimate: float
    interval: tuple[float, float]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Formulas:
    names: tuple[str, ...]
    formulas: tuple[Formula, ...]
    needs_R0: bool


@kernel
def _with_gradients(problem: Problem, coordinates: Coordinates, asked: _Formulas, z: Array) -> tuple[Array, Array]:
    def values(z: Array) -> tuple[Array, Array]:
        own = problem.replace(**dict(zip(asked.names, coordinates.values(z, jnp), strict=True)))
        R0 = Named(dict(R0=reproduction_number(own)) if asked.needs_R0 else {})
        given = own.start, states_of(own).named(initial_vector(own)), R0, values_at(own, own.start)
        found = jnp.stack(
            [shaped("A derived quantity", formula(*given), ()) for formula in asked.formulas], dtype=float
        )
        return found, found

    return jax.jacrev(values, has_aux=True)(z)[::-1]


def _formula(problem: Problem, text: str) -> Formula:
    with located(f"The derived quantity {text}"):
        formula = Formula(
            parse(str(text), vocabulary_of(problem, "R0")._replace(recalls=False)), definitions_of(problem)
        )
        for name in sorted(formula.inputs & {"t", *problem.bounds}):
            raise InputError(f"it reads '{name}'. Write it in the parameters, the initial values and R0.")
    return formula


def derive(found: Inference, at_estimates: Problem, texts: Sequence[str], confidence: float) -> dict[str, Derived]:
    predictor, formulas = found.target.predictor, tuple(_formula(at_estimates, text) for text in texts)
    needs_R0 = "R0" not in names_of(at_estimates) and any("R0" in formula.inputs for formula in formulas)
    if needs_R0:
        # Only outside a kernel does it say why there is none.
        reproduction_number(at_estimates)
    arguments = untitled(predictor.problem), predictor.coordinates, _Formulas(predictor.names, formulas, needs_R0)

    def plain(z: np.ndarray) -> list[np.ndarray]:
        return [
            np.array(part, dtype=float) for part in zip(*(_with_gradients(*arguments, row) for row in z), strict=True)
        ]

    estimates, ways = (part[0] for part in plain(found.z[None]))
    for text in np.array(texts)[~np.isfinite(estimates + ways.sum(axis=1))]:
        raise InputError(f"{text}, or its derivative, is not a number at the estimates.")
    # This is like a logarithm, except near 0, which a difference may pass through.
    errors = np.sqrt(np.abs(np.diag(found.scatter.covariance(ways))))
    units = np.where(errors > 0, np.minimum(errors, np.abs(ways).sum(axis=1)), 1)

    def scaled(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = plain(z)
        return np.arcsinh(values / units), gradients / np.hypot(units, values)[:, :, None]

    pairs, derived = profile(found.target, found.z, scaled, found.scatter.thresholds(ways, confidence))[0], {}
    for text, estimate, error, unit, pair in zip(texts, estimates, errors, units, pairs, strict=True):
        ends = unit * np.sinh([side.end for side in pair])
        size, is_open = max(abs(estimate), unit), np.array([side.is_open for side in pair])
        # On a plateau of the likelihood, a profile may find no way to go at all.
        is_stuck = (np.abs(ends - estimate) < size / _ENDLESS).all() and error > 0
        is_endless = is_open & ((np.abs(ends) > _ENDLESS * size) | is_stuck)
        low, high = np.where(is_endless, [-np.inf, np.inf], ends).tolist()
        derived[text] = Derived(float(estimate), (low, high))
    return derived
