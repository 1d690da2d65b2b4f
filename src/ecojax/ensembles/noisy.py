"""Members with noise, or under a rule that `policy` has found. All follow the same random paths."""

from typing import NamedTuple

import jax
import numpy as np

from ecojax.core.problem import Problem
from ecojax.ensembles.batches import Columns
from ecojax.ensembles.job import Job
from ecojax.simulation.noisy.sampling import Sampling, sample
from ecojax.simulation.noisy.simulate import AbstractPolicy, run_of
from ecojax.structure.noise import require_sound_draws
from ecojax.tracing.jaxprs import digest_of

PATHS_OF_A_MEMBER = 1024


class NoisyMembers(NamedTuple):
    """The problem with its noise, beside a `Job` whose own is without it."""

    problem: Problem
    policy: AbstractPolicy | None
    sampling: Sampling

    def identity(self) -> dict[str, object]:
        """Return what a resumed sweep must match."""
        rule = None if self.policy is None else digest_of(jax.tree.leaves(self.policy._rule_for(self.problem)))
        return dict(kinds=self.problem.noise, paths=self.sampling.paths, rule=rule)

    def _member(self, job: Job, row: np.ndarray) -> dict[str, object]:
        require_sound_draws(problem := job._replace(problem=self.problem).member(row))
        times = np.asarray(job.times(problem))[job.reported]
        found = sample(run_of(problem, self.policy or job.controls, times), self.sampling)
        curves, peaks = found.moments.states.mean[0][: times.size], found.moments.peak.mean[0]
        outputs = job.outputs(problem, found.cost, curves[-1], peaks, curves)  # type: ignore[arg-type]
        outputs |= dict(standard_error=found.standard_error) if "cost" in job.request.outputs else {}
        return outputs | dict(error=found.error, code=found.status(self.sampling.tolerance).code)

    def evaluate(self, job: Job, values: np.ndarray) -> Columns:
        """Return each member's mean outputs."""
        members = [self._member(job, row) for row in values]
        return {name: np.array([member[name] for member in members]) for name in members[0]}
