"""The disease-free states, and R0 at them by the next-generation matrix (van den Driessche and Watmough 2002).

Every verb takes R0 from here. Derivatives are plain products with what the search has factorised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.core.errors import InputError
from ecojax.core.groups import by_array
from ecojax.core.named import Named
from ecojax.core.readings import initial_vector
from ecojax.runtime.kernels import compiled, kernel
from ecojax.runtime.lanes import one_by_one
from ecojax.runtime.precision import epsilon
from ecojax.runtime.reverse import change, once_differentiable, reversible
from ecojax.steady.conservation import conserved_totals, sampled_rates
from ecojax.steady.delayed_infections import WithCopies, with_copies
from ecojax.steady.field import Field
from ecojax.steady.period import changing_pulses
from ecojax.steady.period_map import nearly_zero
from ecojax.steady.periodic_threshold import critical_modes, periodic_number, response_of_number, slippage
from ecojax.steady.roots import FEW_STATES, SAME, Starts, all_faces, balance, find_roots, starts_on
from ecojax.steady.susceptible import susceptible_again
from ecojax.steady.transit import surplus
from ecojax.steady.winding import has_no_growing_root

_MOST_UNINFECTED = 12
_STARTS_ON_A_FACE, _STARTS_ON_A_LARGE_FACE = 16, 4
_Pair = tuple[Array, Array]


class Reproduction(NamedTuple):
    """R0 is the largest of `numbers`, or NaN.

    Attributes:
        state: the disease-free state that R0 belongs to; NaN if none is stable without infection.
        states: candidates for it, in rows.
        numbers: R0 at each distinct candidate that is stable without infection, and NaN at the others.
        omitted: the states that feed the infected ones even there, and so are infected too. There is then no R0.
        unclear: the states with a delayed term that may or may not be new infections. There is then none either.
    """

    R0: Array
    state: Array
    states: Array
    numbers: Array
    omitted: Array
    unclear: Array | None = None

    @property
    def is_one_of_several(self) -> Array:
        return (self.numbers < self.R0 * (1 - 1e-6)).any()


class _Uninfected(Field):
    """The uninfected states on their own, starting from `origin`. Those that are `still` have no rate."""

    origin: Named
    still: Array

    def _initial_values(self) -> Named:
        return Named(vars(super()._initial_values()) | vars(self.origin))

    def rates(self, x: Array) -> Array:
        return jnp.where(self.still, 0, super().rates(x))

    def motions(self, x: Array) -> Array:
        return jnp.where(self.still, 0, super().motions(x))

    def early_rates(self, x: Array, elapsed: Array, reaching: Array) -> Array:
        """Those who were infected before the start move on, as by recovering, but have infected nobody."""
        whole = Field(self.problem, self.mean, self.multiple, tuple(self.problem.initial), self.infected, self.kind)
        history, reaching = self.history(elapsed), reaching[:, None]
        is_infected = whole.past_at(1.0 * whole.is_infected) != whole.past_at(jnp.zeros(whole.size))
        healthy = jnp.where(is_infected, 0, history + self.past_at(self.initial()) - whole.past_at(whole.initial()))
        nobody = jnp.full(self.size, nearly_zero())
        empty = jnp.broadcast_to(self.past_at(nobody), history.shape)
        pasts = jnp.where(reaching, healthy, self.past_at(x)), jnp.where(reaching & is_infected, history, empty), empty
        rates = jax.vmap(self.rates_after, (0, 0, None))(jnp.stack([x, nobody, nobody]), jnp.stack(pasts), elapsed)
        return rates[0] + jnp.nan_to_num(rates[1] - rates[2], posinf=0, neginf=0)


def _uninfected(field: Field, recovery: Array, still: Array) -> _Uninfected:
    names = tuple(name for name in field.names if name not in field.infected)
    origin = field.layout.named(recovery @ initial_vector(field.problem))
    return _Uninfected(field.problem, field.mean, field.multiple, names, field.infected, field.kind, origin, still)


def _embedded(field: Field, uninfected: Array) -> Array:
    return jnp.where(field.is_infected, 0, uninfected[..., np.maximum(np.cumsum(~field.is_infected) - 1, 0)])


def _faces(flow: _Uninfected) -> Array:
    size = flow.size
    if size <= _MOST_UNINFECTED:
        return jnp.asarray(all_faces(size))

    def with_inflow(present: Array) -> Array:
        def spread(_: int, present: Array) -> Array:
            return present | (flow.motions(jnp.where(present, flow.probes(1)[0], 0)) > 0).any(axis=0)

        return jax.lax.fori_loop(0, size, spread, present)

    # Too many faces to visit: take those that the flow fills from nothing, from the start, and from everywhere.
    given = flow.initial() > 0
    return jax.vmap(with_inflow)(jnp.stack([given & flow.still, given, given | ~flow.still]))


def _roots(flow: _Uninfected, conserved: Array) -> tuple[Array, Array]:
    """On each face that the flow does not leave, and that agrees with the states that never change."""
    faces, size = _faces(flow), flow.size

    def stays_on(face: Array) -> Array:
        return face | (balance(flow, conserved[:0], face, flow.probes(1)[0]) == 0)

    stays = jax.lax.map(stays_on, faces) if flow.kind == "periodic" else jax.vmap(stays_on)(faces)
    possible = jnp.all(stays & (~flow.still | (faces == (flow.initial() > 0))), axis=1)
    places = jnp.nonzero(possible, size=len(faces))[0]
    count = _STARTS_ON_A_FACE if size <= FEW_STATES else _STARTS_ON_A_LARGE_FACE
    factors = starts_on(np.ones((1, size), dtype=bool), count).factors

    def visit(i: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, found = find_roots(flow, conserved, Starts(jnp.broadcast_to(faces[places[i]], factors.shape), factors))
        return results[0].at[i].set(ends), results[1].at[i].set(found)

    nothing = jnp.zeros((len(faces), *factors.shape)), jnp.zeros((len(faces), len(factors)), dtype=bool)
    roots, found = jax.lax.fori_loop(0, possible.sum(), visit, nothing)
    return roots.reshape(-1, size), found.ravel()


def _stability(flow: _Uninfected, conserved: Array, x: Array) -> tuple[Array, Array]:
    """Whether a disease-free state is not unstable without infection, and whether it is only neutral."""
    block = jax.jacfwd(flow.rates)(x)
    if flow.is_map:
        # Pulling on the conserved totals moves their multipliers, and no others, from 1 towards 0.
        block += jnp.eye(x.size) - conserved.T @ conserved / jnp.maximum(conserved.any(axis=1).sum(), 1)
        growth = jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(block)))) - 1
        return jnp.isfinite(block).all() & (growth <= flow.noise), growth >= -flow.noise
    size = jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(block))))
    # Pulling on the conserved totals moves their zero eigenvalues, and no others, to the left.
    size = jnp.where(size > 0, size, 1)
    block -= size * conserved.T @ conserved
    growth = jnp.max(jnp.linalg.eigvals(jnp.nan_to_num(block)).real)
    margin = epsilon() ** 0.7 * size
    if not flow.recalled.isdisjoint(flow.names):
        return _stability_with_delays(flow, x, block, growth <= margin, margin)
    return jnp.isfinite(block).all() & (growth <= margin), growth >= -margin


def _stability_with_delays(flow: _Uninfected, x: Array, pulled: Array, at_rest: Array, margin: Array) -> _Pair:
    """A delay may unsettle the state or settle it, but does not change whether there is a root at zero."""
    units = jnp.where(x > 0, x, flow.scales())
    block, delayed = (
        slopes * units / units[:, None] for slopes in (flow.jacobian(x), flow.delayed_slopes(flow.rates_after, x))
    )
    lags = flow.lags()
    acts = jnp.any((delayed != 0) & (lags > 0)[:, None, None])
    stable = jax.lax.cond(acts, has_no_growing_root, lambda *_: at_rest, block - delayed.sum(axis=0), delayed, lags)
    neutral = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(pulled)).real).min() <= margin
    return jnp.isfinite(pulled).all() & stable, neutral


def _matrices(field: Field, x: Array) -> tuple[Array, Array]:
    """F, the new infections, and V, the other transitions."""
    if isinstance(field, WithCopies):
        return field.generation(x)
    infected = np.flatnonzero(field.is_infected)
    new, net = (jax.jacfwd(terms)(x)[infected][:, infected] for terms in (field.infections, field.rates))
    return new, new - net


def _spectral_radius(new: Array, transitions: Array) -> Array:
    generation = jnp.linalg.solve(transitions, new)
    radius = jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(generation, posinf=0, neginf=0))))
    return jnp.where(jnp.isfinite(generation).all(), radius, jnp.inf)


def _number_at(field: Field, x: Array) -> Array:
    """NaN unless the state stays free of infection."""
    number = periodic_number(field, x) if field.kind == "periodic" else _spectral_radius(*_matrices(field, x))
    return jnp.where((jnp.abs(field.motions(x))[:, field.is_infected] > 0).any(), jnp.nan, number)


def _stable_states(field: Field, flow: _Uninfected, conserved: Array) -> tuple[Array, Array]:
    """The candidates, and R0 at those that count. The nearest to the start is judged first."""
    roots, found = _roots(flow, conserved)
    distances = jnp.linalg.norm(roots - flow.initial(), axis=1)

    def judge_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, numbers, has_neutral = carry
        i = jnp.argmin(jnp.where(waiting, distances, jnp.inf))
        stable, neutral = _stability(flow, conserved, roots[i])
        # A continuum that no total describes counts once.
        counts = stable & ~(neutral & has_neutral)
        numbers = numbers.at[i].set(jnp.where(counts, _number_at(field, _embedded(field, roots[i])), jnp.nan))
        waiting &= (jnp.abs(roots - roots[i]) > SAME * roots[i]).any(axis=1)
        return waiting, numbers, has_neutral | (~jnp.isnan(numbers[i]) & neutral)

    start = found, jnp.full(found.size, jnp.nan, dtype=float), jnp.array(False)
    return _embedded(field, roots), jax.lax.while_loop(lambda carry: carry[0].any(), judge_next, start)[1]


class _Hosts(NamedTuple):
    """What describes the uninfected states' flow."""

    recovery: Array
    still: Array
    conserved: Array


def _residuals(flow: _Uninfected, conserved: Array, x: Array) -> Array:
    return jnp.concatenate([flow.rates(jnp.where(x > 0, x, x + nearly_zero())), conserved @ surplus(flow, x)])


def _pseudo_inverse(matrix: Array, columns: Array) -> Array:
    """With the columns in these units, and the rows made alike."""
    rows = jnp.abs(matrix * columns).sum(axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    return columns[:, None] * jnp.linalg.pinv(matrix * columns / rows[:, None], rtol=epsilon() ** 0.8) / rows


def _chosen(field: Field, states: Array, numbers: Array) -> Reproduction:
    best = jnp.argmax(jnp.nan_to_num(numbers, nan=-1))
    state = jnp.where(jnp.isnan(numbers[best]), jnp.nan, states[best])
    feeding = jax.jacfwd(field.motions)(state)[:, field.is_infected]
    omitted = ~field.is_infected & ((feeding > 0) & jnp.isfinite(feeding)).any(axis=(0, 1)) & ~jnp.isnan(state)
    numbers = jnp.where(omitted.any(), jnp.nan, numbers)
    unclear = field.unclear_states() if isinstance(field, WithCopies) else None
    # A negative lag gets here only under a caller's `jit`, where nothing could refuse it.
    numbers = numbers if unclear is None else jnp.where(unclear.any() | (field.lags() < 0).any(), jnp.nan, numbers)
    return Reproduction(numbers[best], state, states, numbers, omitted, unclear)


def _disease_free(field: Field) -> tuple[Reproduction, _Hosts | None]:
    if field.is_infected.all():
        x = jnp.zeros(field.size)
        return _chosen(field, x[None], _number_at(field, x)[None]), None
    recovery = susceptible_again(field)
    flow = _uninfected(field, recovery, jnp.array(False))
    rounding = 8 * epsilon() * field.pace() * flow.scales()
    still = (jnp.abs(sampled_rates(flow)) <= rounding).all(axis=0)
    flow = _uninfected(field, recovery, still)
    conserved = conserved_totals(flow)
    return _chosen(field, *_stable_states(field, flow, conserved)), _Hosts(recovery, still, conserved)


def _responses(field: Field, hosts: _Hosts, state: Array) -> tuple[Array, Array]:
    """From a change in the sampled rates to that in the totals' weights; and from one in the residuals to the state."""
    flow = _uninfected(field, hosts.recovery, hosts.still)
    x, samples = state[~field.is_infected], sampled_rates(flow)
    slopes = jnp.nan_to_num(jax.jacfwd(lambda x: _residuals(flow, hosts.conserved, x))(x), posinf=0, neginf=0)
    reweighting = _pseudo_inverse(samples.T, jnp.ones(len(samples)))
    return reweighting, _pseudo_inverse(slopes, jnp.where(x > 0, x, flow.scales()))


def _modes(field: Field, state: Array, number: Array) -> tuple[Array, Array]:
    """Vectors for which R0 changes by `left @ (dF - R0 dV) @ right`."""
    new, transitions = _matrices(field, state)
    # By inverse iteration, since the other eigenvalues are often defective.
    shift = number * (1 + epsilon() ** 0.6) + (number == 0)
    inverse = jnp.linalg.inv(shift * jnp.eye(len(new)) - jnp.linalg.solve(transitions, new))
    right, left = inverse.sum(axis=1), inverse.sum(axis=0)
    return jnp.linalg.solve(transitions.T, left / (left @ right)), right


# Batched LAPACK calls wait for XLA's threads from inside one of them, and two at once can deadlock.
_search = one_by_one(_disease_free)


@one_by_one
def _factorise(field: Field, hosts: _Hosts | None, found: Reproduction) -> tuple[_Pair | None, _Pair]:
    state = jnp.nan_to_num(found.state)
    modes = (critical_modes if field.kind == "periodic" else _modes)(field, state, found.R0)
    return hosts and _responses(field, hosts, state), modes


def _change_in_number(given: tuple[Field, _Hosts | None, Reproduction]) -> Array:
    """Zero, with the derivatives of R0."""
    field, hosts, found = given
    responses, (left, right) = _factorise(*jax.lax.stop_gradient(given))
    x = found.state
    if hosts and responses:
        flow, (reweighting, response) = _uninfected(field, hosts.recovery, hosts.still), responses
        conserved = hosts.conserved - hosts.conserved @ change(sampled_rates(flow)).T @ reweighting
        x -= _embedded(field, response @ change(_residuals(flow, conserved, x[~field.is_infected])))
    if field.kind == "periodic":
        return response_of_number(field, x, found.R0, left, right)
    if isinstance(field, WithCopies):
        new, transitions = field.generation(x)
        return left @ change(new - found.R0 * transitions) @ right
    infected = np.flatnonzero(field.is_infected)
    way = jnp.zeros_like(x).at[infected].set(right)
    new, net = (change(jax.jvp(terms, (x,), (way,))[1][infected]) for terms in (field.infections, field.rates))
    return left @ (new - found.R0 * (new - net))


def why_refused(field: Field) -> str:
    if field.kind == "discrete" and len(changing_pulses(field.problem)) > 1:
        return (
            "R0 in discrete time needs a single pulse, since the infections do not say which one they belong to. "
            "Write the whole step as one pulse, or read the threshold from the multipliers that equilibria gives."
        )
    return ""


@compiled
def reproduction(field: Field) -> Reproduction:
    """Of a continuum of disease-free states, the one where those infected at the start are susceptible again."""
    found = _reproduction(field)
    # Only out here is it known which numbers are being varied.
    return found._replace(R0=found.R0 + slippage(field.problem)) if field.kind == "periodic" else found


@once_differentiable
def _reproduction(field: Field) -> Reproduction:
    if not field.is_infected.any():
        raise InputError(
            "R0 needs the new-infection term of each infected state. Give them under [infections] in a model "
            "file, or in a method infections(self, t, x, u)."
        )
    if reason := why_refused(field):
        raise InputError(reason)
    field = with_copies(field) if field.has_delays else field
    found, hosts = _search(jax.lax.stop_gradient(field))
    # The integrator has forward derivatives only, and is too slow to compile unless they are wanted.
    change_in = (
        reversible(_change_in_number, lambda _: jnp.zeros(())) if field.kind == "periodic" else _change_in_number
    )
    moved = found.R0 + change_in((field, hosts, found))
    return found._replace(R0=jnp.where(jnp.isinf(found.R0), jnp.inf, moved))


@kernel
def totals_kept(field: Field) -> tuple[Array, Array]:
    """The matrix that takes the initial values to the uninfected states' own, and those states' conserved totals."""
    hosts = _disease_free(with_copies(field) if field.has_delays else field)[1]
    assert hosts is not None
    return hosts.recovery[~field.is_infected][:, field.places], hosts.conserved


def why_undefined(field: Field, found: Reproduction) -> str:
    def named(chosen: Array) -> str:
        return ", ".join(f"'{name}'" for name in by_array(np.array(field.layout.entries)[chosen].tolist()))

    if found.unclear is not None and found.unclear.any():
        return (
            f"R0 is undefined: a delayed term in the rate of {named(found.unclear)} may or may not be new infections. "
            "If it is, write it under the infections of that state as it stands in the rate, with its delay and sign."
        )
    if found.omitted.any():
        names = named(found.omitted)
        return f"R0 is undefined: infection passes through {names}. Name each under the infections, with the term 0."
    if np.isnan(found.R0) and field.kind == "periodic":
        return (
            "R0 is undefined: no disease-free orbit was found that is stable without infection, or the infection "
            "changes too fast to be followed over a period."
        )
    if np.isnan(found.R0):
        return "R0 is undefined: no disease-free equilibrium was found that is stable without infection."
    return (
        "R0 is undefined: nobody ever leaves one of the infected states, or its rate has no derivative at zero. "
        "Leave an absorbing state out of the infections."
    ) * bool(np.isinf(found.R0))


NO_HOSTS = (
    "R0 is 0 because the population dies out even without infection. For the R0 of the outbreak, add births or "
    "set the background deaths to 0."
)
