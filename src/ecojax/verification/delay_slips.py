"""Which slip a claim about a model with delays has made. Each is imitated in the truth, to see if they agree."""

import functools
from collections.abc import Callable

import numpy as np

from ecojax.verification.judge import TOLERANCE, Convention, Readings, agrees, gaps_of
from ecojax.verification.measure import Reading
from ecojax.verification.paths import Paths, are_distinct
from ecojax.verification.points import Points

SHIFTED = ("adjoint", "control")
_CUT_OFF = "the cut-off is missing: an advanced term is 0 within its lag of the final time"
_SHIFT = "a shift is missing or wrong: all of an advanced term is read at t + lag"
_CLOCK = "a shift is missing in t itself, or in a parameter that varies in time: an advanced term reads it at t + lag"
_BOTH = "both a shift and the cut-off are missing: an advanced term is read at t + lag, and is 0 beyond the final time"


def _without_advanced_terms(paths: Paths) -> Paths:
    return paths._replace(weights=paths.weights * (np.arange(paths.lags.shape[1]) == 0))


def _without_cut_offs(paths: Paths) -> Paths:
    return paths._replace(weights=0 * paths.weights + are_distinct(paths.lags))


def _standing_still(paths: Paths) -> Paths:
    def still(part: str) -> dict[str, object]:
        return {k: wave._replace(frequency=0 * wave.frequency) for k, wave in getattr(paths, part).items()}

    return paths._replace(**{part: still(part) for part in ("x", "u", "q", "arbitrary")})  # type: ignore[arg-type]


def _with_a_stopped_clock(paths: Paths) -> Paths:
    return paths._replace(clock=0 * paths.clock)


_Change = Callable[[Paths], Paths]
_SLIPS: dict[tuple[_Change, ...], str] = {
    (_without_advanced_terms,): "leaves out the advanced term, which a delay adds",
    (_without_cut_offs,): _CUT_OFF,
    (_standing_still,): _SHIFT,
    (_with_a_stopped_clock,): _CLOCK,
    (_standing_still, _with_a_stopped_clock): _SHIFT,
    (_without_cut_offs, _standing_still): _BOTH,
    (_without_cut_offs, _with_a_stopped_clock): _BOTH,
    (_without_cut_offs, _standing_still, _with_a_stopped_clock): _BOTH,
}


class DelayReader:
    """Readings on the sample's paths, or on altered ones.

    Args:
        measure: gives the readings at some points, and the running cost's rate of discount there.
    """

    def __init__(self, measure: Callable[[Points], tuple[Readings, np.ndarray]], sample: Points) -> None:
        self.measure, self.sample = measure, sample
        self._found: dict[tuple[_Change, ...], Readings] = {}

    def readings(self, *changes: _Change) -> Readings:
        if changes not in self._found:
            self._found[changes] = self._read(functools.reduce(lambda p, change: change(p), changes, self.sample.paths))
        return self._found[changes]

    def _read(self, paths: Paths) -> Readings:
        plain, discount = self.measure(self.sample._replace(paths=paths))
        found = {kind: dict(own) for kind, own in plain.items()}
        if (discount := np.where(np.isfinite(discount), discount, 0)).any():
            # A current-value costate at t + lag is worth exp(-discount lag) at t.
            weights = paths.weights * np.exp(-discount[:, None] * paths.lags)
            current = self.measure(self.sample._replace(paths=paths._replace(weights=weights)))[0]
            for kind in SHIFTED:
                for name, own in plain[kind].items():
                    found[kind][name] = own._replace(discounted=current[kind][name].paired - own.paired)
        if not are_distinct(paths.lags)[0].all():
            found["control"] = {name: _without_own_values(own) for name, own in found["control"].items()}
        return found

    def slip(self, kind: str, name: str, convention: Convention) -> str:
        """In words, for a claim that fails. Nothing if its slip is not one of time."""

        def gaps(*changes: _Change) -> np.ndarray:
            return gaps_of(kind, self.readings(*changes)[kind][name], convention)

        for changes, words in _SLIPS.items():
            if agrees(gaps(*changes)):
                return words
        paths, fails = self.sample.paths, gaps() > TOLERANCE
        is_early = self.sample.t + paths.lags.max(axis=1) < paths.end
        is_late = (paths.weights[:, 1:] == 0).all(axis=1)
        is_all_or_nothing = ~(gaps(_without_advanced_terms) > TOLERANCE) | ~(gaps(_without_cut_offs) > TOLERANCE)
        if agrees(gaps()[is_early]) or is_all_or_nothing[fails].all():
            return "a cut-off is missing or misplaced: each advanced term ends its own lag before the final time"
        return "the slip is in an advanced term" if agrees(gaps()[is_late]) else ""


def _without_own_values(reading: Reading) -> Reading:
    """Where the problem's own lags happen to be 0 or equal, a right law may read the very control that it gives."""
    claimed = np.array(reading.claimed)
    claimed[:2] = np.nan
    return reading._replace(claimed=claimed)
