"""One chunk of members: the fast way first, then surer ways for those that it fails.

What happens to a member depends on that member alone, so no result depends on the chunking.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ecojax.core.age_model import MOST_CELLS
from ecojax.core.cells import has_cells, refined
from ecojax.core.named import Named
from ecojax.core.status import Code
from ecojax.ensembles import evaluate, seasonal
from ecojax.ensembles.batches import PEAK_WATCHES, Columns, batch_size, bytes_of_a_member, in_batches, limits
from ecojax.ensembles.design import centre_of
from ecojax.ensembles.job import Job
from ecojax.ensembles.noisy import NoisyMembers
from ecojax.ensembles.warm_start import WarmStart, request_for, warm_start
from ecojax.optimization.settings import STARTS
from ecojax.optimization.solve import optimum
from ecojax.runtime.kernels import compiled
from ecojax.systems.choose import suits_implicit_steps

_FEWEST_STEPS, _MOST_STEPS = 32, 2**12
_DOUBLINGS = 4
# Of the tolerance, what the central member may use. Most others then need no second try.
_CENTRAL_SHARE = 0.4
_CONFIRMATION, _WARINESS = np.pi, 16
_R0_AT_ONCE = 16


@dataclasses.dataclass(frozen=True)
class Work:
    """A job with the settings that its central member suggests. It can be sent to another process.

    Attributes:
        alike: whether the same fixed steps, or with `optimize` the same grid, can serve all members.
    """

    job: Job
    optimize: bool
    float64: bool
    starts: int
    alike: bool
    noisy: NoisyMembers | None = None
    steps: int = 0
    warm: WarmStart | None = None

    def tuned(self, members: np.ndarray) -> "Work":
        if not self.alike:
            return self
        central = centre_of(members)
        with jax.enable_x64(self.float64):
            if self.optimize:
                return dataclasses.replace(self, warm=warm_start(self.job, central, self.starts, members))
            steps = _FEWEST_STEPS
            while not has_cells(self.job.problem) and steps <= _MOST_STEPS:
                excess = self._error_of(central, steps) / (_CENTRAL_SHARE * float(self.job.tolerance))
                if excess <= 1:
                    return dataclasses.replace(self, steps=steps)
                steps = int(np.ceil(steps * np.clip(1.03 * excess**0.25, 1.05, 2)))
            return self

    def _error_of(self, member: np.ndarray, steps: int) -> float:
        """Steps as long as a period of the model can agree with their halves by chance, so far more confirm it."""
        found = self._fixed(steps, member[None])
        if (error := float(found.pop("error")[0])) > self.job.tolerance:
            return error
        exact = self._fixed(int(_CONFIRMATION * max(steps, self.job.nodes.size)), member[None])
        gaps = [
            (np.abs(found[name] - exact[name]).max(), np.abs(exact[name]).max())
            for name in found.keys() - {"code"}
            if not self.job.request.is_an_elasticity(name)
        ]
        return max([error, *(float(gap / size) for gap, size in gaps if size > 0)])

    def _fixed(self, steps: int, values: np.ndarray, wariness: float = 1) -> Columns:
        job = self.job._replace(tolerance=self.job.tolerance / wariness)
        rows = self.job.nodes.size if self.job.request.needs_curves else 1
        size = batch_size(len(values), bytes_of_a_member(self.job, rows), limits().fixed_steps)

        def evaluated(rows: np.ndarray) -> Named:
            return evaluate.by_fixed_steps(job, values.take(rows, axis=0), rows[-1] - rows[0] + 1, np.float64(steps))

        return in_batches(evaluated, np.arange(len(values)), size)

    def _adaptive(self, job: Job, stiff: bool, values: np.ndarray) -> Columns:
        rows = max(job.nodes.size, PEAK_WATCHES * ("peak" in job.request.outputs and has_cells(job.problem)))
        size = batch_size(len(values), bytes_of_a_member(job, rows, stiff=stiff), limits().adaptive)
        return in_batches(lambda batch: evaluate.adaptively(job, batch, stiff), values, size)

    def _solved_afresh(self, values: np.ndarray) -> Columns:
        def one(batch: np.ndarray) -> Any:
            starts = self.starts if self.starts > STARTS else None
            request, found = optimum(request_for(self.job, self.job.member(batch[0]), starts=starts), None, True)
            outputs = _outputs(self.job, batch[0], found, request.options.stiff)
            return jax.tree.map(lambda column: np.asarray(column)[None], outputs)

        return in_batches(one, values, 1)

    def _ways(self) -> Iterator[tuple[Callable[[np.ndarray], Columns], tuple[Code, ...]]]:
        """Each way to evaluate members, and the failures that it may mend."""
        job, failures = self.job, tuple(code for code in Code if code > Code.COMPLETED)
        if self.noisy is not None:
            yield functools.partial(self.noisy.evaluate, job), failures
            return
        if self.optimize:
            if self.warm is not None:
                yield functools.partial(self.warm.optimise, job), failures
            yield self._solved_afresh, failures
            return
        for doubling in range(_DOUBLINGS if self.steps else 0):
            # For a member so unlike the central one, the estimate of the error has not been confirmed.
            wariness = _WARINESS if doubling > 1 else 1
            yield functools.partial(self._fixed, self.steps * 2**doubling, wariness=wariness), failures
        yield functools.partial(self._adaptive, job, False), failures
        if suits_implicit_steps(job.problem):
            yield functools.partial(self._adaptive, job, True), (Code.TOO_MANY_STEPS, Code.LONG_LAG)
        for _ in range(1, _DOUBLINGS):
            if (finer := refined(job.problem, MOST_CELLS)) is not None:
                yield functools.partial(self._adaptive, job := job._replace(problem=finer), False), (Code.INACCURATE,)

    def run(self, values: np.ndarray) -> Columns:
        found: Columns = {}
        with jax.enable_x64(self.float64):
            for way, mends in self._ways():
                if not found:
                    found = way(values)
                elif (found["code"] <= Code.COMPLETED).all():
                    break
                elif (redo := np.isin(found["code"], mends)).any():
                    for name, column in way(values[redo]).items():
                        found[name][redo] = column
            if "R0" in self.job.request.outputs:
                found |= _reproduction_numbers(self.job, values)
        # R0 does not come from the run, so neither fails with the other.
        aside = ("code", "error", "baseline_cost", "relaxed_cost", "R0", "disease_free")
        results = {name: column for name, column in found.items() if name not in aside}
        # A cost may be sound and have no derivative in some name.
        needed = [column for name, column in results.items() if not self.job.request.is_an_elasticity(name)]
        finite = np.all([np.isfinite(column).reshape(len(values), -1).all(axis=1) for column in needed], axis=0)
        code = np.where((found["code"] <= Code.COMPLETED) & ~finite, Code.NOT_A_NUMBER, found["code"]).astype(np.int8)
        for column in results.values():
            column[code > Code.COMPLETED] = np.nan
        return found | dict(code=code)


def _reproduction_numbers(job: Job, values: np.ndarray) -> Columns:
    """Take a seasonal model's in the lanes, with ever more steps. The general search takes those that are left."""
    numbers, flags = (
        np.full(len(values), np.nan, values.dtype),
        np.zeros((len(values), len(job.problem.initial) + 2), bool),
    )
    for steps in seasonal.STEPS:
        if (left := np.isnan(numbers)).any() and (reference := seasonal.reference_of(job, steps)) is not None:
            found = in_batches(functools.partial(seasonal.numbers, job, reference), values[left], seasonal.LANES)
            numbers[left], flags[left] = found["R0"], found["disease_free"]
    if (left := np.isnan(numbers)).any():
        at_once = 1 if job.problem._groups.arrays else _R0_AT_ONCE
        found = in_batches(functools.partial(evaluate.reproduction_numbers, job), values[left], at_once)
        if left.all():
            return found
        numbers[left], flags[left] = found["R0"], found["disease_free"]
    return dict(R0=numbers, disease_free=flags)


_outputs = compiled(evaluate.optimal_outputs)
