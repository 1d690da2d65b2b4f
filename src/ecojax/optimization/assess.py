"""Holding an optimiser's answer against the adaptive solver, and choosing steps and scales from it."""

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.core.problem import idle_controls
from ecojax.core.status import Code, first_of
from ecojax.optimization.grid import Grid
from ecojax.optimization.transcription import Layout, Rollout, Transcription, row
from ecojax.optimization.trial import Replay, Scales, Task, Trial, transcribe

MISMATCH_SHARE = 0.2
_STATE_AGREEMENT = 1e-2
_MOST_STEPS = 2**16
_MOST_ROUNDS = 12


def replay(task: Task, grid: Grid, decisions: Array, idle: Array) -> Replay:
    """Follow the decisions, or with `idle` the baseline controls, adaptively."""
    layout = Layout(task.problem, task.plan.stiff)
    dynamics, rows = layout.dynamics, layout.rows
    baseline = layout.columns(idle_controls(task.problem), layout.horizon(decisions[0]))
    decisions = jnp.where(idle, baseline, decisions)
    times = layout.times(grid, decisions)

    def control(k: Array) -> object:
        return layout.control(row(times, k), row(times, k + 1), row(decisions, k))

    path = dynamics.follow(times, grid.count, control, task.accuracy, rows.watch if rows.path else None, True)  # type: ignore[arg-type]
    end = times[-1], path.values[-1]
    cost, violations = (
        layout.sign * (dynamics.cost(*end) + path.correction),
        rows.violations(path.peaks, *end),
    )
    # A cost or a constraint can be undefined on a path that is itself sound.
    undefined = ~jnp.isfinite(jnp.concatenate([cost[None], violations]))
    owners = jnp.array([-1, *(r.owner for r in rows.all)]) + len(dynamics.subjects()) - len(task.problem.constraints)
    late = (path.code == int(Code.COMPLETED)) & undefined.any()
    code = first_of((late, Code.NOT_A_NUMBER), otherwise=path.code)
    subject = jnp.where(late, owners[jnp.argmax(undefined)], path.subject)
    correction, jumped = jnp.asarray(path.correction, dtype=float), jnp.asarray(path.jumped)
    if (thresholds := dynamics.thresholds) is not None and thresholds.switches.unseen:
        bounds = layout.lower[: layout.controls], layout.upper[: layout.controls]
        jumped |= thresholds.hide_a_jump(
            times[-1], path.values[-1, : dynamics.size], layout.ends(decisions[0])[0], *bounds
        )
    return Replay(path.values, cost, violations, code, path.time, subject, correction, path.maxima, jumped)  # type: ignore[arg-type]


def _coarsened(stages: Transcription, z: Array) -> Array:
    """The nearest decisions on a grid with half the intervals."""
    index = jnp.arange(z.shape[0])
    partner = jnp.minimum(index ^ 1, stages.grid.count - 1)
    both = stages.decides & stages.decides[partner] & (stages.problem.periods is None)
    if stages.grid.pins is not None:
        both &= jnp.isnan(stages.grid.pins[index | 1])[:, None]
    return z if stages.ramps else jnp.where(both, (z + z[partner]) / 2, z)


def _row_scales(stages: Transcription, trial: Trial) -> tuple[Array, Array]:
    values, decisions, rows = trial.replay.values, trial.iterate.decisions, stages.rows
    if not rows.all:
        return jnp.zeros(0), jnp.zeros(0)
    controls = stages.ends(decisions)[1]
    sizes = jnp.max(jnp.abs(values), axis=0), stages.unit[: stages.controls]
    times = stages.times(trial.grid, decisions)
    samples = (trial.grid.count - 1) * jnp.arange(1, 5) // 4
    terms = jax.lax.map(lambda k: rows.term_sizes(times[k + 1], values[k + 1], controls[k], *sizes), samples).max(0)
    scales = jnp.maximum(rows.limits(), terms)
    scales = jnp.where(trial.warm, jnp.maximum(scales, 0.1 * trial.scales.rows), jnp.where(scales > 0, scales, 1.0))
    return scales, jnp.where(rows.limits() > 1e-9 * scales, rows.limits(), scales)


def _cost_scale(stages: Transcription, trial: Trial, swing: Array) -> Array:
    """The cost's own size, unless it is next to zero or its parts cancel.

    Next to zero is judged by nudging the states where the cost reads them. Nudging the controls
    would not do, since unstable dynamics amplify that without limit.
    """
    dynamics, values, decisions = stages.dynamics, trial.replay.values, trial.iterate.decisions
    times, samples = stages.times(trial.grid, decisions), trial.grid.count * jnp.arange(1, 16, 2) // 16

    def parts(nudge: Array) -> Array:
        def integrand(k: Array) -> Array:
            x = dynamics.view(times[k], values[k] + nudge[0] * values[k] + nudge[1] * peaks)
            return dynamics.integrands(times[k], x, dynamics.named_controls(stages.ends(decisions[k])[0]))[0]

        terminal = dynamics.terminal_cost(times[-1], values[-1] + nudge[0] * values[-1] + nudge[1] * peaks)
        return jnp.append(jax.vmap(integrand)(samples) * (times[-1] - times[0]) / samples.size, terminal)

    peaks = jnp.max(jnp.abs(values), axis=0)
    plain, *nudged = jax.vmap(parts)(jnp.array([[0, 0], [0.01, 0], [0, 0.01]]))
    local, overall = (jnp.nan_to_num(jnp.sum(jnp.abs(n - plain)), posinf=0) for n in nudged)
    gross = jnp.sum(jnp.abs(jnp.diff(values[:, dynamics.size]))) + jnp.abs(plain[-1])
    size = jnp.max(jnp.stack([jnp.abs(trial.replay.cost), 0.01 * gross, 1e-3 * local, 1e-8 * overall]))
    # A start may cost nothing only because it does nothing.
    size = jnp.where(~trial.warm & (size == 0) & jnp.isfinite(swing), 1e4 * swing, size)
    return jnp.where(size > 0, size, trial.scales.cost)


def assess(task: Task, trial: Trial) -> Trial:
    """Set the scales, shorten the step until it agrees with the replay, and say whether to go on."""
    stages, iterate, truth = transcribe(task, trial), trial.iterate, trial.replay
    z = stages.scaled(iterate.decisions)
    sound = truth.code == int(Code.COMPLETED)

    def lagrangian(rollout: Rollout) -> Array:
        rows = jnp.sum(iterate.path_multipliers * rollout.path) + jnp.sum(iterate.final_multipliers * rollout.final)
        return rollout.cost + rows

    def outcomes(z: Array) -> tuple[Array, Array]:
        rollout = stages.roll(z)
        return rollout.cost, lagrangian(rollout)

    nudged = z + jnp.where(z + 0.01 > stages.z_upper, -0.01, 0.01)
    costs, lagrangians = jax.lax.map(outcomes, jnp.stack([z, nudged, _coarsened(stages, z)]))
    reach = jnp.max(jnp.where(stages.decides, jnp.abs(iterate.decisions - stages.origin), 0), axis=0)
    scales = Scales(
        jnp.maximum(trial.scales.reach, reach),
        _cost_scale(stages, trial, jnp.abs(costs[1] - costs[0])),
        *_row_scales(stages, trial),
    )

    def mismatch(step: Array) -> tuple[Array, Array]:
        stages.longest_step = step
        rollout = stages.roll(z)
        states = slice(stages.dynamics.size)
        used = jnp.arange(z.shape[0] + 1)[:, None] <= trial.grid.count
        gaps = jnp.max(jnp.where(used, jnp.abs(rollout.nodes[:, states] - truth.values[:, states]), 0), axis=0)
        agree = jnp.all(gaps <= _STATE_AGREEMENT * jnp.max(jnp.abs(truth.values[:, states]), axis=0) + 1e-30)
        final = stages.rows.at_end(stages.times(trial.grid, iterate.decisions)[-1], truth.values[-1])
        rows = jnp.abs(rollout.final - final) * trial.warm / scales.sizes[len(stages.rows.path) :]
        error = jnp.maximum(jnp.abs(rollout.cost - truth.cost) / scales.cost, jnp.max(rows, initial=0.0))
        # An age grid's replay starts from one twice as fine, where the error is a quarter of this.
        error = error if stages.dynamics.steps_are_free else error / 4
        allowed = jnp.where(trial.warm, MISMATCH_SHARE * task.tolerance, jnp.maximum(task.tolerance, 1e-4))
        return jnp.nan_to_num(error, nan=jnp.inf), (agree | (not stages.dynamics.steps_are_free)) & (error <= allowed)

    def shorten(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, first, _ = carry
        error, good = mismatch(widest / count)
        return jnp.where(good, count, jnp.ceil(1.4 * count)), good, jnp.where(first < 0, error, first), error

    widest = jnp.max(trial.grid.widths)
    before = jnp.maximum(jnp.ceil(widest / trial.step - 1e-3), 1)
    most = jnp.minimum(stages.dynamics.depth, _MOST_STEPS * widest) if stages.dynamics.steps_are_free else before
    carry: tuple[Array, ...] = before, ~sound, jnp.array(-1.0), jnp.array(0.0)
    count, good, error, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[0] <= jnp.maximum(most, before)), shorten, carry)
    shortened = good & (count > before)
    rescaled = (scales.cost < trial.scales.cost / 5) | jnp.any(scales.sizes < trial.scales.sizes / 5)
    rescaled |= jnp.any(jnp.isinf(stages.z_upper - stages.z_lower) & (reach > 100 * trial.scales.reach))
    has_time = (iterate.iterations < task.max_iterations) & (trial.rounds < _MOST_ROUNDS)
    again = sound & has_time & ((trial.rounds == 0) | shortened | (rescaled & (iterate.code == int(Code.CONVERGED))))
    # A stop that was judged in the wrong units proves nothing.
    code = first_of((rescaled & (iterate.code == int(Code.CONVERGED)), Code.MAX_ITERATIONS), otherwise=iterate.code)
    return trial._replace(
        iterate=iterate._replace(code=code),
        scales=jax.tree.map(lambda new, old: jnp.where(sound, new, old), scales, trial.scales),
        step=jnp.where(shortened, widest / count, trial.step),
        mismatch=jnp.where(sound, error, jnp.inf),
        coarsening=jnp.abs(lagrangians[2] - lagrangians[0]) / (3 * scales.cost),
        again=again,
    )
