"""Starts for constants that move pulses or jumps. The cost is then a row of teeth, each with an optimum of its own."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ecojax.optimization.candidates.calibration import Candidate, ramps_of
from ecojax.optimization.candidates.replay import replay
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.candidates.starts import scattered_choice, scattered_shares
from ecojax.optimization.flow import choose, namespace, repeat

_TRIES = 24


class _Scan(NamedTuple):
    chosen: Array
    violation: Array
    cost: Array
    tried: Array


def scan_constants(setup: Setup, blank: Candidate, decisions: Array, index: Array) -> Array:
    """With the best of some constants for these controls. Each start after the first has its own slice of the range."""
    space, xp = setup.space, namespace(decisions)
    ramps, count = ramps_of(setup, blank.nlp, decisions), space.choices.shape[1]
    grid = blank.nlp.grid._replace(pins=xp.nan * blank.nlp.grid.nodes) if space.free else blank.nlp.grid
    nlp = blank.nlp.replace(grid=grid)

    def try_next(best: _Scan) -> _Scan:
        shares = scattered_shares(count, index * _TRIES + best.tried, decisions.dtype)
        across = (index - 1 + (best.tried + shares[0]) / _TRIES) / max(setup.options.starts - 1, 1)
        chosen = scattered_choice(space, xp.where(np.arange(count) == 0, across, shares).astype(decisions.dtype))
        run = replay(nlp, ramps._replace(chosen=chosen))
        sizes = xp.maximum(run.limits, run.term_sizes)
        violation = xp.where(run.completed, (run.violations / xp.where(sizes > 0, sizes, 1)).max(initial=0.0), xp.inf)
        wins = (violation < best.violation) | ((violation == best.violation) & (run.cost < best.cost))
        return choose(wins, _Scan(chosen, violation, run.cost, best.tried), best)._replace(tried=best.tried + 1)

    worst = xp.full_like(blank.mismatch, xp.inf)
    best = repeat(
        lambda best: best.tried < _TRIES, try_next, _Scan(space.chosen(decisions[0]), worst, worst, xp.asarray(0))
    )
    opening, closing = space.split(decisions)
    return space.columns(opening, space.constants(best.chosen, ramps.horizon), closing)
