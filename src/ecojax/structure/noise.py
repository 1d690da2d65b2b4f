"""Where a problem reads its random quantities, and the problem without them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ecojax.core.copies import with_fields
from ecojax.core.errors import InputError, located
from ecojax.core.functions import Role, call_functions
from ecojax.core.named import Named
from ecojax.core.noise import WHITE, with_noise_at
from ecojax.core.past import at_rest
from ecojax.core.problem import Problem, revised, title_of
from ecojax.core.readings import rates_of, resolve, values_at
from ecojax.core.roster import named_arrays, roster
from ecojax.core.stamping import example_arguments, functions_in, untitled
from ecojax.core.values import Frozen
from ecojax.expressions.distributions import Distribution, parse_distribution
from ecojax.runtime.kernels import remembered
from ecojax.structure.powers import ROOTS, flat_at_zero
from ecojax.structure.vocabulary import definitions_of, vocabulary_of
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program

# These add their floating operands, or move their entries about.
_ADDITIVE = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "copy_p", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice", "gather", "split"),
    *("dynamic_update_slice", "concatenate", "stack", "unstack", "pad", "scatter", "scatter-add", "stop_gradient"),
}
_PRODUCTS = ("mul", "dot_general")


def _degrees(program: Program, noises: Iterable[int]) -> list[int]:
    """Return for each slot 0 if it reads none of these inputs, 1 if it is linear in them, and otherwise more."""
    degrees = [0] * len(program.types)
    for slot in noises:
        degrees[slot] = 1
    for name, _, inputs, outputs in program.operations:
        own = [degrees[slot] for slot in inputs]
        if name in _PRODUCTS:
            degree = sum(own)
        elif name == "div":
            degree = own[0] + 2 * own[1]
        else:
            degree = max(own, default=0) * (1 if name in _ADDITIVE and program.is_float(outputs[0]) else 2)
        for slot in outputs:
            degrees[slot] = min(degree, 2)
    return degrees


def _coefficients(program: Program, noises: Iterable[int]) -> set[int]:
    """Return the slots that multiply or divide these inputs, and all that those are computed from."""
    noisy = program.reading(noises)
    factors = (o.inputs for o in program.operations if o.name in (*_PRODUCTS, "div", "select_n"))
    return program.needed_for(slot for own in factors if not noisy.isdisjoint(own) for slot in own if slot not in noisy)


def _parts(problem: Problem, t: Scalar, x: Named, u: Named) -> tuple[dict[str, object], ...]:
    """Return by their descriptions what is integrated, what each pulse does, and all else."""
    p, pulses = values_at(problem, t), problem.pulses
    integrated: dict[str, object] = {f"the rate of '{k}'": v for k, v in rates_of(problem, t, x, u).items()}
    integrated["the running cost"] = call_functions(problem, Role.RUNNING_COST, t, x, u)
    acts: dict[str, object] = {
        f"'{pulse.name}'": [
            dict(pulse.change(t, x, u, p)) if pulse.change else 0,
            pulse.cost and pulse.cost(t, x, u, p),
        ]
        for pulse in pulses
    }
    settings = problem.initial, problem.bounds, problem.horizon, [(one.at, one.every, one.start) for one in pulses]
    others: dict[str, object] = {
        "the terminal cost": call_functions(problem, Role.TERMINAL_COST, t, x, u),
        "a bound, an initial value or a time": [resolve(problem, setting) for setting in functions_in(settings)],
    }
    return integrated, acts, others


class Noise:
    """The random quantities of all problems of one structure. Making it refuses any that is misused.

    Attributes:
        white: the layout of the white noises.
        draws: by name, the distribution of each quantity that pulses draw.
        of_pulses: for each pulse, the names of the draws that it reads.
        reads_controls: whether a control multiplies a white noise.
    """

    def __init__(self, problem: Problem) -> None:
        self.white = roster(problem._groups, tuple(name for name, text in problem._noise if text == WHITE))
        self.draws = {name: _distribution(problem, name, text) for name, text in problem._noise if text != WHITE}
        names = [*self.white.names, *self.draws]
        counts: list[tuple[int, str, int]] = []

        def everything(noises: list[Array], u: Named, problem: Problem, t: Scalar) -> list[Array]:
            problem = with_noise_at(problem, dict(zip(names, noises, strict=True)))
            groups = _parts(problem, t, *at_rest(problem, example_arguments(problem, t)[1], u))
            leaves = [(k, place, jax.tree.leaves(part)) for k, own in enumerate(groups) for place, part in own.items()]
            counts.extend((k, place, len(own)) for k, place, own in leaves)
            return [leaf for *_, own in leaves for leaf in own]

        noises, controls = ([np.zeros(problem._groups.shape(k)) for k in own] for own in (names, problem.bounds))
        u = named_arrays(zip(problem.bounds, controls, strict=True), problem._groups)
        program = Program(trace_of(everything, noises, u, problem, 0.0))
        whites, outputs, sources = range(len(self.white.names)), iter(program.outputs), program.sources()
        degrees, self.of_pulses = _degrees(program, whites), []
        for kind, place, count in counts:
            slots = [next(outputs) for _ in range(count)]
            read = [name for k, name in enumerate(names) if any(k in sources[slot] for slot in slots)]
            for name in (name for name in read if kind != (name in self.draws)):
                owner = "a pulse may read the draw" if name in self.draws else "a rate may read the white noise"
                raise InputError(f"Only {owner} '{name}', and {place} reads it.")
            if any(degrees[slot] > 1 for slot in slots):
                raise InputError(
                    f"White noise must enter linearly, as in x*(r + sigma*{read[0]}), and in {place} it does not."
                )
            self.of_pulses += [tuple(read)] * (kind == 1)
        self.reads_controls = any(len(names) + k in _coefficients(program, whites) for k in range(len(controls)))


def _distribution(problem: Problem, name: str, text: str) -> Distribution:
    with located(f"The noise '{name}'"):
        over = problem._groups.arrays.get(name, ())
        found = parse_distribution(text, vocabulary_of(problem), definitions_of(problem), over)
        for varying in sorted((found.first.inputs | found.second.inputs) & {"t", *problem.initial, *problem.bounds}):
            raise InputError(f"its arguments are numbers or parameters, not '{varying}'. Scale the draw in the pulse.")
    return found


_of_structure = remembered(Noise)


def noise_of(problem: Problem) -> Noise:
    return _of_structure(untitled(problem))


def require_sound_draws(problem: Problem) -> None:
    """Refuse a distribution whose arguments are out of range. One with no spread is allowed."""
    for name, distribution in noise_of(problem).draws.items():
        if not distribution.is_sound(values_at(problem, problem.start), may_be_certain=True):
            raise InputError(f"The noise '{name}' has impossible arguments in {problem.noise[name]}.")


def with_safe_roots(rates: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Return `rates(noises, ...)` with each root that multiplies a noise taken as 0 where its argument is negative.

    A step may pass a little beyond the edge at which such a noise vanishes. Every root also gets a slope of 0 at 0.
    """

    def truncated(name: str, base: Array, *exponent: Array) -> Array:
        is_whole = exponent[0] == jnp.round(exponent[0]) if exponent else name == "cbrt"
        return flat_at_zero(name, jnp.where((base < 0) & jnp.logical_not(is_whole), 0, base), *exponent)

    def safe(noises: Sequence[Array] | Array, *arguments: object) -> list[Array]:
        program = Program(trace_of(rates, noises, *arguments))
        multiply_noise = _coefficients(program, range(len(jax.tree.leaves(noises))))
        rules = {
            o.outputs[0]: functools.partial(truncated if o.outputs[0] in multiply_noise else flat_at_zero, o.name)
            for o in program.operations
            if o.name in ROOTS
        }
        return program.run(jax.tree.leaves((noises, arguments)), program.outputs, rules)

    return safe


@dataclasses.dataclass(frozen=True)
class _AtMeans:
    """A pulse's function with each draw at its mean, which follows the parameters."""

    function: Frozen
    draws: tuple[tuple[str, Distribution], ...]

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> object:
        means = {name: distribution.mean(p) + 0 * p[name] for name, distribution in self.draws}
        values = [means.get(name, value) for name, value in vars(p).items()]
        return self.function(t, x, u, type(p).tree_unflatten(p.tree_flatten()[1], values))


def without_noise(problem: Problem) -> Problem:
    """Return the problem with each white noise at 0, and each draw at its mean."""
    if not problem._noise:
        return problem
    noise = noise_of(problem)

    def at_means(function: Frozen | None, names: tuple[str, ...]) -> Frozen | None:
        return Frozen(_AtMeans(function, tuple((k, noise.draws[k]) for k in names))) if function and names else function

    pulses = [
        with_fields(pulse, change=at_means(pulse.change, names), cost=at_means(pulse.cost, names))
        for pulse, names in zip(problem.pulses, noise.of_pulses, strict=True)
    ]
    return revised(problem, noise=None, pulses=pulses, title=f"{title_of(problem)}, without its noise")


def ignoring_noise(problem: Problem, verb: str) -> Problem:
    """Return the problem without any noise, for a verb that has no other meaning, and tell the user so."""
    if not (isinstance(problem, Problem) and problem._noise):
        return problem
    warnings.warn(
        f"{verb} uses the model without its noise: white noise at 0, in Ito's sense, and each draw at its mean.",
        stacklevel=3,
    )
    return without_noise(problem)
