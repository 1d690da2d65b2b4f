"""The multiplier of a limit that leaves no room, such as a budget of 0.

Any multiplier that is large enough then meets the conditions for an optimum. The least is the derivative of the cost as
the limit is eased, and is found by easing it a little.
"""

import numpy as np
from jaxtyping import Array, Float

from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.candidates.candidate import Candidate
from ecojax.optimization.candidates.setup import Setup
from ecojax.optimization.flow import branch, each
from ecojax.optimization.local.minimise import run_optimisers
from ecojax.optimization.transcription.condition_rows import CONDITION_BLOCKS
from ecojax.optimization.transcription.nlp import Effort
from ecojax.runtime.precision import GOLDEN, epsilon


def _little() -> float:
    return float(max(settings.LITTLE_ROOM, 1e3 * epsilon()))


def _easing(setup: Setup, best: Candidate) -> Float[Array, " rows"]:
    """Return how far to ease each row that binds, and that only decisions on their bounds affect. The rest get 0."""
    xp, decisions, scales, (lower, upper) = best.xp, best.iterate.decisions, best.nlp.scales, setup.space.box()
    little = _little() * scales.decisions
    inward = (decisions - lower <= little) * 1 - (upper - decisions <= little)
    # Uneven moves do not cancel by chance.
    moves = little * (1 + GOLDEN * np.arange(decisions.size).reshape(decisions.shape) % 1).astype(decisions.dtype)
    prices = best.iterate.prices
    binds = xp.abs(prices) * scales.constraints > settings.LITTLE_ROOM**2 * scales.cost
    binds &= np.array([block not in CONDITION_BLOCKS for block in setup.dims.blocks])

    def priced(ways: Array) -> Array:
        return best.with_iterate(decisions=decisions + ways * moves).by_fixed_steps().priced

    here, *moved = each(priced, xp.stack([0 * inward, inward, 1 * (inward == 0)]))
    by_bound, by_free = (rows - here for rows in moved)
    has_no_room = binds & (xp.abs(by_free) < settings.NO_RESPONSE * xp.abs(by_bound))
    return xp.where(has_no_room, xp.abs(by_bound) / xp.where(binds, prices, 1), 0)


def with_one_sided_multipliers(setup: Setup, best: Candidate) -> Candidate:
    """Give an optimum the least multipliers, and the costates that go with them. They are NaN if that fails."""
    if not setup.dims.constraints:
        return best
    xp, iterate, scales, split = best.xp, best.iterate, best.nlp.scales, setup.dims.path_rows
    easing = branch(best.converged, lambda: _easing(setup, best), scales.easing)
    is_eased = easing != 0

    def ease() -> Candidate:
        sizes = xp.where(is_eased, xp.abs(easing) / _little(), scales.constraints)
        violations = xp.where(is_eased, settings.EASED_VIOLATION * xp.abs(easing), scales.violations)
        start = best.with_nlp(scales=scales._replace(constraints=sizes, violations=violations, easing=easing))
        path, final = iterate.path_multipliers * ~is_eased[:split], iterate.final_multipliers * ~is_eased[split:]
        start = start.with_iterate(path_multipliers=path, final_multipliers=final, iterations=xp.asarray(0))
        effort = Effort.cold(iterate, settings.NEWTON_STEPS)
        effort = effort._replace(warm=xp.asarray(True), polish=settings.FIRST_POLISH * effort.polish)
        found = run_optimisers(setup, start, effort).iterate
        has_failed = ~found.ended(Code.CONVERGED)
        unknown = xp.where(is_eased & has_failed, np.nan, 0).astype(easing.dtype)
        found = branch(has_failed, lambda: iterate, found)
        return best.with_nlp(scales=scales._replace(easing=easing)).with_iterate(
            path_multipliers=found.path_multipliers + unknown[:split],
            final_multipliers=found.final_multipliers + unknown[split:],
            costates=found.costates,
            gradient=found.gradient,
        )

    return branch(is_eased.any(), ease, best)
