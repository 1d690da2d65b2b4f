"""The best rule for many states: a small network corrects the best schedule, and is trained through the paths."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ecojax.core import progress
from ecojax.core.copies import with_fields
from ecojax.core.problem import Problem
from ecojax.core.status import Code
from ecojax.feedback.grid import AbstractFoundRule
from ecojax.feedback.on_a_grid import visited
from ecojax.feedback.scales import ControlScale, StateScale
from ecojax.runtime.kernels import kernel
from ecojax.runtime.lanes import each_member
from ecojax.runtime.loops import row_at
from ecojax.simulation.noisy.sampling import Sample, Sampling, follow, paired_gain
from ecojax.simulation.noisy.walk import TRAINING, VALIDATING, Run, block_key, path_costs
from ecojax.stepping.stochastic import Vectors
from ecojax.systems.noisy import Controls, NoisySystem

_HIDDEN, _BLOCKS = 32, 2
# Each round anneals Adam's rate from this first one. Rounds go on, at ever lower rates, while they gain.
_RATE, _ITERATIONS, _ROUNDS, _CALMER = 0.02, 200, 8, 0.7
# A state's spread counts as at least this share of its range.
_LEAST_SPREAD = 0.02
# The network's output moves a control by at most about this many times its size.
_LONGEST_MOVE = 2.0


class Network(eqx.Module):
    """One hidden layer, and beside it a linear map. It begins as 0."""

    hidden: eqx.nn.Linear
    output: eqx.nn.Linear

    def __init__(self, inputs: int, outputs: int, key: Array) -> None:
        self.hidden = jax.tree.map(lambda weights: 2 * weights, eqx.nn.Linear(inputs, _HIDDEN, key=key))
        self.output = jax.tree.map(jnp.zeros_like, eqx.nn.Linear(inputs + _HIDDEN, outputs, key=key))

    def __call__(self, features: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        hidden = self.hidden(features)
        return self.output(jnp.concatenate([features, hidden * jax.lax.rsqrt(1 + hidden**2) / 2]))


@jax.custom_vjp
def _within_bounds(shares: Array) -> Array:
    """Clip to the range from 0 to 1. Beyond it the slope is kept if it leads back, so no control sticks on a bound."""
    return jnp.clip(shares, 0, 1)


_within_bounds.defvjp(
    lambda shares: (_within_bounds(shares), shares),
    lambda shares, slope: (jnp.where(((shares < 0) & (slope > 0)) | ((shares > 1) & (slope < 0)), 0, slope),),
)


class NetworkRule(AbstractFoundRule):
    """A schedule, as `shares` of the controls' scale, plus a network of the time and the states.

    Attributes:
        means: with `spread`, those of the states under the schedule, against which the network sees them.
        is_stepwise: whether the controls are held over each interval, which makes training cheaper.
    """

    network: Network
    scale: ControlScale
    states: StateScale
    shares: Float[np.ndarray, "rows controls"]
    means: Float[np.ndarray, "rows states"]
    spread: Float[np.ndarray, "states 1"]
    span: Float[np.ndarray, " 2"]
    is_stepwise: bool = eqx.field(static=True, default=False)

    def controls(self, system: NoisySystem, k: Int[Array, ""], t: Scalar, y: Vectors) -> Controls:
        shares, means = (row_at(jnp.asarray(table), self.row(t))[:, None] for table in (self.shares, self.means))
        progress_made = (t - self.span[0]) / (self.span[1] - self.span[0])
        # The last features tell that the end is near, when a rule changes fastest.
        clock = jnp.stack([2 * progress_made - 1, 2 * progress_made**4, 2 * progress_made**16])
        shared = jnp.tile(jnp.concatenate([clock[:, None], 2 * shares - 1]), y.shape[1])
        features = jnp.concatenate([(self.states.values(y[:-1]) - means) / self.spread, shared])
        move = jax.vmap(self.network, 1, 1)(features) / jnp.maximum(self.scale.span, _LONGEST_MOVE)
        return self.scale.levels(_within_bounds(shares + move))

    def is_held(self, problem: Problem) -> Bool[np.ndarray, " controls"]:
        return super().is_held(problem) | self.is_stepwise


_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


@kernel
def _untrained(inputs: Array, outputs: Array, seed: Array) -> tuple[Network, optax.OptState]:
    network = Network(inputs.size, outputs.size, jax.random.key(seed))
    return network, _ADAM.init(network)  # type: ignore[arg-type]


@functools.partial(kernel, batched=True, wide=True)
def _train(
    run: Run, state: optax.OptState, seed: Array, blocks: Array, rate: Scalar, size: Scalar
) -> tuple[Network, optax.OptState]:
    """Take one step of Adam on some fresh blocks of paths. The cost is divided by its signed `size`."""
    rule: NetworkRule = run.rule  # type: ignore[assignment]

    def slopes(block: Array) -> Network:
        def cost(network: Network) -> Scalar:
            key = block_key(seed, jnp.array(TRAINING), block)
            return path_costs(run._replace(rule=with_fields(rule, network=network)), key).mean() / size

        return jax.grad(cost)(rule.network)

    gradient = jax.tree.map(lambda part: jnp.nan_to_num(part, posinf=0, neginf=0).mean(0), each_member(slopes, blocks))
    moves, state = _ADAM.update(gradient, state)
    return optax.tree.add_scale(rule.network, -rate, moves), state


def rule_by_a_network(start: Sample, scale: ControlScale, sampling: Sampling) -> tuple[Run, Code]:
    """Return a run under the best rule, from some paths under a good schedule."""
    run, timeline = start.run, start.run.timeline
    states, table = StateScale.of(visited(start), visited(start)), run.rule.table  # type: ignore[attr-defined]
    values = np.stack([states.values(row) for row in start.kept.states[: timeline.shown]])
    rows = np.pad(timeline.lasting, (0, len(timeline.steps) - timeline.lasting.size))
    means = values.mean(axis=2)[
        np.searchsorted(timeline.reported_times, timeline.times[rows]).clip(max=len(values) - 1)
    ]
    spread = np.maximum(np.sqrt(values.var(axis=2).mean(axis=0))[:, None], _LEAST_SPREAD * np.ptp(states.ends, axis=0))
    network, state = _untrained(np.zeros(len(spread) + 3 + len(scale.size)), scale.size, sampling.seed)
    shares = scale.shares(table[rows].T).T
    rule = NetworkRule(
        NetworkRule.times_of(timeline), network, scale, states, shares, means, spread, timeline.times[[0, -1]]
    )

    def judged(rule: NetworkRule) -> Sample:
        return follow(run._replace(rule=rule), start.moments.cost.paths, sampling.seed, VALIDATING)

    best, size = judged(rule), start.cost_size * (-1 if run.problem.sense == "maximize" else 1)
    for turn in range(_ROUNDS):
        rates = _RATE * _CALMER**turn * (1 + np.cos(np.pi * np.arange(_ITERATIONS) / _ITERATIONS)) / 2
        for k, rate in enumerate(rates * np.minimum(np.arange(1, _ITERATIONS + 1) / 10, 1), turn * _ITERATIONS):
            stepwise = run._replace(rule=with_fields(rule, network=network, is_stepwise=True))
            with progress.stage("training the rule, step {}", k):
                network, state = _train(stepwise, state, sampling.seed, k * _BLOCKS + np.arange(_BLOCKS), rate, size)
        gain = paired_gain(found := judged(with_fields(rule, network=network)), best)[0]
        best = found if gain > 0 else best
        network = best.run.rule.network  # type: ignore[attr-defined]
        if turn and not gain > sampling.tolerance * best.cost_size:
            return best.run, Code.CONVERGED
    return best.run, Code.COARSE_RULE
