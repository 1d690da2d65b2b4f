"""Draws from the posterior by the No-U-Turn Sampler of BlackJAX, on the fit's own likelihood."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError, located
from ecojax.core.named import Named
from ecojax.core.observation import Errors
from ecojax.core.readings import initial_vector, states_of, values_at
from ecojax.core.roster import named_arrays
from ecojax.estimation.coordinates import present_values
from ecojax.estimation.draws import log_prior
from ecojax.estimation.inference import Inference
from ecojax.estimation.likelihood import is_gaussian, log_density, positive
from ecojax.estimation.prediction import Accuracy, Study
from ecojax.expressions.distributions import Distribution, parse_distribution
from ecojax.runtime.kernels import kernel
from ecojax.structure.vocabulary import definitions_of, vocabulary_of

_ACCURACY = Accuracy(1e-6, 5000)
_WARM_UP, _ACCEPTANCE = 600, 0.9


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shape:
    """For each name its prior, if it has one. For each part its errors, and where among all unknowns its scatter is."""

    priors: tuple[Distribution | None, ...]
    parts: tuple[tuple[Errors, int | None], ...]
    draws: int


class _Posterior(NamedTuple):
    """Its unknowns `w` are free numbers for the estimated names, and then the logarithm of each unnamed scatter.

    Attributes:
        box: of the names' coordinates. It is infinite where a prior makes a limit needless.
        tilts: with `bends`, the prior of a name that has no distribution, as `log_prior` has it.
        data: for each part, its rows, their values, and its scatter if that is known.
    """

    study: Study
    shape: _Shape
    box: Any
    tilts: Any
    bends: Any
    data: list[tuple[Any, Any, Any]]

    def coordinates(self, w: Array) -> Array:
        """Map free numbers into the box. Far from its walls they are unchanged."""
        has_walls, w = jnp.isfinite(self.box), w[: len(self.shape.priors)]
        lower, upper = jnp.where(has_walls, self.box, 0)
        return w + has_walls[0] * jax.nn.softplus(lower - w) - has_walls[1] * jax.nn.softplus(w - upper)

    def log_density(self, w: Array) -> Array:
        z, stretch = jax.jvp(self.coordinates, (w,), (jnp.ones_like(w),))
        problem, coordinates = self.study.problem_at(z), self.study.coordinates
        initial = vars(states_of(problem).named(initial_vector(problem)))
        p = named_arrays(vars(values_at(problem, problem.start)) | initial, problem._groups)
        values, slopes = coordinates.values(z, jnp), coordinates.slopes(z, jnp)
        total = jnp.log(stretch).sum()
        for j, prior in enumerate(self.shape.priors):
            plain = self.tilts[j] * z[j] + self.bends[j] * jnp.log(jnp.cosh(z[j]))
            total += plain if prior is None else prior.log_density(values[j], p) + jnp.log(slopes[j])
        means, scatters = self.study.predict(z, _ACCURACY)[0], jnp.concatenate([values, jnp.exp(w[z.size :])])
        for (errors, place), (rows, observed, known) in zip(self.shape.parts, self.data, strict=True):
            scatter = known if place is None else scatters[place]
            total += log_density(errors, observed, positive(errors, means[rows], jnp), scatter, jnp).sum()
            if place is not None and place >= z.size and not is_gaussian(errors):
                # 1/sqrt(k) is half-normal, since counts seldom rule out that they are Poisson.
                total += -1 / (2 * scatter) - jnp.log(scatter) / 2
        return total


@kernel
def _chain(posterior: _Posterior, centre: Array, shape: Array, start: Array, seed: Array) -> tuple[Array, Array, Array]:
    """Sample `centre + shape @ v`. Return the coordinates, the unknowns, and which draws diverged."""
    import blackjax

    def plain(v: Array) -> tuple[Array, Array]:
        return (value := posterior.log_density(centre + shape @ v)), value

    # The adaptive loop has derivatives in forward mode alone. One trace of it serves both the warm-up and the draws.
    @jax.jit
    def with_gradient(v: Array) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(plain, has_aux=True)(v)
        is_sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return jnp.where(is_sound, value, -jnp.inf), jnp.where(is_sound, gradient, 0)

    density = jax.custom_vjp(lambda v: with_gradient(v)[0])
    density.defvjp(with_gradient, lambda gradient, cotangent: (cotangent * gradient,))
    warming, sampling = jax.random.split(jax.random.key(seed))
    options: Any = dict(is_mass_matrix_diagonal=False, target_acceptance_rate=_ACCEPTANCE)
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, density, **options).run(warming, start, _WARM_UP)
    step = blackjax.nuts(density, **tuned).step

    def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
        state, details = step(key, state)
        return state, (centre + shape @ state.position, details.is_divergent)

    w, diverged = jax.lax.scan(draw, state, jax.random.split(sampling, posterior.shape.draws))[1]
    return jax.vmap(posterior.coordinates)(w), w, diverged


def _priors(found: Inference, texts: Mapping[str, str]) -> tuple[tuple[Distribution | None, ...], np.ndarray]:
    """Return the prior of each name, and the box within which both it and the bounds allow the name."""
    predictor = found.target.predictor
    problem, groups, coordinates = predictor.problem, predictor.problem._groups, predictor.coordinates
    texts = dict(zip(groups.known("name with a prior", texts, problem.values), texts.values(), strict=True))
    priors: list[Distribution | None] = []
    box, p = found.target.box.copy(), present_values(problem)
    for j, name in enumerate(predictor.names):
        if (text := texts.get(name, texts.get(groups.locate(name)[0]))) is None:
            priors.append(None)
            continue
        with located(f"The prior of '{name}'"):
            priors.append(prior := parse_distribution(text, vocabulary_of(problem), definitions_of(problem)))
            if not prior.is_sound(p):
                raise InputError(f"{text} has an argument that no such distribution can have.")
            is_fixed = not (prior.first.inputs | prior.second.inputs) & {groups.locate(k)[0] for k in predictor.names}
            support = prior.support(p) if is_fixed or prior.kind != "uniform" else (-np.inf, np.inf)
            ends = np.clip(np.array(support, dtype=float), *coordinates.bounds[:, j])
            if not ends[0] < ends[1]:
                raise InputError(
                    f"{text} allows no value within the name's bounds. Give other bounds, or another guess."
                )
        box[:, j] = coordinates.of(ends[:, None])[:, j]
    return tuple(priors), box


class Chains(NamedTuple):
    """Arrays over chains and draws.

    Attributes:
        scatters: those that no parameter holds, under the names of their columns.
        without_prior: the names for which no distribution was given.
    """

    z: np.ndarray
    scatters: Named
    diverged: np.ndarray
    without_prior: tuple[str, ...]


def sample(found: Inference, priors: Mapping[str, str], chains: int, draws: int, seed: int) -> Chains:
    likelihood, size = found.target.likelihood, found.z.size
    distributions, box = _priors(found, priors)
    unnamed = [part for part in likelihood.parts if part.is_concentrated]
    places = iter(range(size, size + len(unnamed)))
    parts = tuple((part.errors, next(places) if part.is_concentrated else part.coordinate) for part in likelihood.parts)
    # `log_prior` is a multiple of z, or of log(cosh(z)).
    is_log, unit = found.target.predictor.coordinates.is_log, log_prior(found, np.ones(size))
    posterior = _Posterior(
        found.target.predictor.study,
        _Shape(distributions, parts, draws),
        box,
        unit * is_log,
        unit * ~is_log / np.log(np.cosh(1)),
        [(part.rows, part.observed, np.float64(part.known or 1)) for part in likelihood.parts],
    )
    centre, shape = _first_shape(found, box, unnamed)
    random, results = np.random.default_rng(seed), []
    for start in random.normal(size=(chains, centre.size)):
        results.append(_chain(posterior, centre, shape, start, np.int64(random.integers(2**24))))
    z, w, diverged = map(np.array, zip(*results, strict=True))
    labels = [
        next(k for k, number in likelihood.part_of.items() if likelihood.parts[number] is part) for part in unnamed
    ]
    words = (
        f"{'sd' if is_gaussian(part.errors) else 'k'} of {label}" for part, label in zip(unnamed, labels, strict=True)
    )
    scatters = Named(zip(words, np.moveaxis(np.exp(w[:, :, size:]), 2, 0), strict=True))
    names = found.target.predictor.names
    return Chains(
        z, scatters, diverged, tuple(k for k, prior in zip(names, distributions, strict=True) if prior is None)
    )


def _first_shape(found: Inference, box: np.ndarray, unnamed: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns near the best fit, and a root of their covariance there, from which the warm-up starts."""
    # An estimate may have run far towards 0 or infinity, where a prior has no mass.
    z = np.where(found.is_open.any(axis=0), np.clip(found.z, -3, 3), found.z)
    margin = np.minimum(np.diff(box, axis=0)[0] / 100, 0.01)
    below, above = np.minimum(np.abs(box - np.clip(z, box[0] + margin, box[1] - margin)), 30)
    # This is the inverse of the map into the box, and its slope.
    w = np.clip(z, box[0] + margin, box[1] - margin) + np.log(-np.expm1(-below)) - np.log(-np.expm1(-above))
    stretch = 1 / (1 + 1 / np.expm1(below) + 1 / np.expm1(above))
    means = found.prediction[0][None]
    scatters = [
        part.best_scatter(positive(part.errors, means[:, part.rows]), np.ones((1, part.rows.size))) for part in unnamed
    ]
    logs = [
        np.log(s.item() if is_gaussian(part.errors) else min(s.item(), 100))
        for s, part in zip(scatters, unnamed, strict=True)
    ]
    precision = np.diag(np.concatenate([np.full(z.size, 4.0), [1.0 * part.rows.size for part in unnamed]]))
    precision[: z.size, : z.size] += stretch[:, None] * found.reading[1] * stretch
    strengths, ways = np.linalg.eigh(precision)
    return np.concatenate([w, logs]), ways / np.sqrt(np.maximum(strengths, 1))
