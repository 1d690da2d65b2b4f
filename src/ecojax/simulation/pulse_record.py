"""What the pulses of a run did, as users see it."""

import dataclasses
import itertools
import warnings
from typing import Any

import numpy as np

from ecojax.core.curves import by_entry
from ecojax.core.named import Named
from ecojax.core.past import has_delays
from ecojax.core.problem import Problem
from ecojax.core.readings import controls_of, states_of, values_at
from ecojax.core.stamping import looks_back, untitled
from ecojax.core.tabular import Tabular, condensed
from ecojax.core.values import Frozen, is_traced
from ecojax.events.pulses import Log
from ecojax.structure.roles import roles_of

_ROWS_SHOWN = 20
# A constraint may leave a state below zero by the tolerance.
_OVERDRAWN = 1e-3


@dataclasses.dataclass(frozen=True, repr=False)
class PulseRecord(Tabular):
    """A result's `pulses`: an entry for each time at which any acted.

    Under `jit` or `vmap` there are always 64 entries, and NaN stands for none.

    Attributes:
        time: when.
        acted: for each pulse by name, whether it was among them.
        before: the states just before, by name.
        after: the states just after.
        amounts: the controls that they read, by name; NaN for one that they did not.
        cost: what they added to the cost.
    """

    time: Any
    acted: Named
    before: Named
    after: Named
    amounts: Named
    cost: Any

    def __len__(self) -> int:
        return np.shape(self.time)[-1]

    def to_pandas(self) -> Any:
        """One row for each time."""
        import pandas as pd

        names = [
            " + ".join(itertools.compress(self.acted, row)) for row in zip(*vars(self.acted).values(), strict=True)
        ]
        sides = {f"{side}_{k}": getattr(self, side)[k] for side in ("before", "after") for k in self.before}
        table = pd.DataFrame(vars(self.amounts) | sides, index=pd.Index(self.time, name="time"))
        table.insert(0, "pulse", names, allow_duplicates=True)
        table.insert(len(table.columns), "cost", self.cost, allow_duplicates=True)
        return table

    def _overdrawn(self) -> list[tuple[str, str]]:
        """A row for the summary, if a pulse took more of a state than there was."""
        for name, before in vars(self.before).items():
            after = vars(self.after)[name]
            if (is_over := (before > 0) & (after < -_OVERDRAWN * before)).any():
                k = is_over.argmax()
                fall = f"a pulse takes {name} from {before[k]:.4g} to {after[k]:.4g} at t = {self.time[k]:.6g}"
                return [("below zero", f"{fall}. For a population, check its change.")]
        return []

    def _parts(self) -> list[Any]:
        if is_traced(self.time) or np.ndim(self.time) > 1:
            return ["Pulses (batched or traced)"]
        rest = [f"and {len(self) - _ROWS_SHOWN} more"] * (len(self) > _ROWS_SHOWN)
        return [condensed(self.to_pandas().head(_ROWS_SHOWN)), *rest] if len(self) else ["No pulse acted."]


def in_use(log: Log) -> Log:
    """Without its unused rows, if it is of one known run."""
    if is_traced(log) or np.ndim(log.total):
        return log
    return Log(*(column[: log.total] for column in log[:-1]), log.total)  # type: ignore[call-arg]


def record_of(problem: Problem, log: Log) -> PulseRecord:
    log, roles, controls = in_use(log), roles_of(untitled(problem)), controls_of(problem)
    reads = np.array([controls.spread([name in own for name in controls.names]) for own in roles.of_pulses], dtype=bool)
    was_read = (log.acted[..., None] & reads).any(axis=-2)
    amounts = by_entry(controls.entries, log.controls.__array_namespace__().where(was_read, log.controls, np.nan))
    return PulseRecord(
        log.time,
        by_entry([pulse.name for pulse in problem.pulses], log.acted),
        by_entry(states_of(problem).entries, log.before),
        by_entry(states_of(problem).entries, log.after),
        Named(itertools.compress(vars(amounts).items(), np.ravel(reads.any(axis=0)))),
        log.after[..., -1] - log.before[..., -1],
    )


def with_both_sides(problem: Problem, log: Log, *curves: np.ndarray) -> tuple[np.ndarray, ...]:
    """Known times, states and controls, with two rows at each pulse. In discrete time those before are all there is."""
    (time, states, controls), log = curves, in_use(log)
    sides = [log.before, log.after]
    apart = np.abs(
        time[:, None] - log.time[np.clip(np.searchsorted(log.time, time)[:, None] - [0, 1], 0, log.total - 1)]
    )
    kept = apart.min(axis=1) > 1e-9 * np.ptp(time)
    if roles_of(untitled(problem)).is_discrete:
        sides, index = sides[:1], np.arange(time.size)
        kept = (kept & (index == 0)) | (index == time.size - 1)
    times = np.concatenate([np.repeat(log.time, len(sides)), time[kept]])
    order = np.argsort(times, kind="stable")
    states = np.concatenate([np.stack(sides, axis=1)[..., :-1].reshape(-1, states.shape[1]), states[kept]])
    controls = np.concatenate([np.repeat(log.controls, len(sides), axis=0), controls[kept]])
    return times[order], states[order], controls[order]


def _is_delayed(problem: Problem, when: Frozen) -> bool:
    return has_delays(problem) and looks_back(problem, lambda t, x, u, p: when(t, x, p))


def warn_of_idle_pulses(problem: Problem, log: Log, t: float, states: np.ndarray) -> None:
    """Those of a known run whose condition holds and does not set them off. The run has these states at `t`."""
    log, first = (
        in_use(log),
        states_of(problem).known_vector(values_at(problem, problem.start)[k] for k in problem.initial),
    )
    for k, pulse in enumerate(problem.pulses):
        if (when := pulse.when) is None or _is_delayed(problem, when):
            continue
        rows = np.flatnonzero(log.acted[:, k])[-1:]
        points = [(problem.start, first), (t, states), *zip(log.time[rows], log.after[rows], strict=True)]
        at_start, *lately = (when(time, states_of(problem).named(y), values_at(problem, time)) for time, y in points)
        if at_start:
            warnings.warn(
                f"The condition of '{pulse.name}' holds at the start, so it acts only once that has been false. For it "
                "to act at once, add a pulse at the start time.",
                stacklevel=3,
            )
        if rows.size and all(lately):
            warnings.warn(
                f"'{pulse.name}' leaves its condition true at t = {log.time[rows[0]]:.6g}, and acts again only "
                "once that has been false. To act while a condition holds, use every, and write the change with if.",
                stacklevel=3,
            )
