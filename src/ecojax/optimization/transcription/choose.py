"""The transcription that suits a problem's kind of model."""

from jax import Array

from ecojax.core.problem import Problem
from ecojax.optimization.transcription.delayed_shooting import DelayedTranscription
from ecojax.optimization.transcription.ensemble_shooting import DelayedEnsembleTranscription
from ecojax.optimization.transcription.grid import Grid
from ecojax.optimization.transcription.shooting import Transcription
from ecojax.optimization.transcription.timeline import StepCapacity


def transcribed(
    problem: Problem, stiff: bool, grid: Grid, units: Array, step: Array, step_capacity: StepCapacity | None
) -> Transcription:
    """A problem with delays can be stepped only if it is given `step_capacity`."""
    if step_capacity is None:
        return Transcription(problem, stiff, grid, units, step)
    kind = DelayedTranscription if problem.model._base is None else DelayedEnsembleTranscription
    return kind(problem, stiff, grid, units, step, step_capacity)
