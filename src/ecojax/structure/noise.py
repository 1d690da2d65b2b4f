"""Where a problem reads its random quantities, and the problem without them."""

import dataclasses
import warnings

import jax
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
from ecojax.structure.linearity import coefficients_of, degrees_in
from ecojax.structure.vocabulary import definitions_of, vocabulary_of
from ecojax.tracing.jaxprs import trace_of
from ecojax.tracing.program import Program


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
        degrees, self.of_pulses = degrees_in(program, whites), []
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
        self.reads_controls = any(len(names) + k in coefficients_of(program, whites) for k in range(len(controls)))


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
