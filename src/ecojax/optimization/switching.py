"""The times at which a control reaches or leaves a bound."""

import itertools

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " _"]
# Of a control's range: how near a bound it is when on it, and how far it must go for that to count as leaving.
_ON_A_BOUND, _DEPARTURE = 1e-6, 1e-3
# A passage from bound to bound is one switch if it takes this few intervals and, on a refined grid, this little time.
_PASSAGE_INTERVALS, _PASSAGE_SHARE = 3, 1e-4


def _arcs(sides: np.ndarray) -> list[tuple[int, int]]:
    return list(itertools.pairwise([0, *(np.flatnonzero(np.diff(sides)) + 1), sides.size]))


def _sides(opening: np.ndarray, closing: np.ndarray, low: float, high: float, stepped: bool) -> np.ndarray:
    """Return -1 on the lower bound, 1 on the upper, else 0. Noise beside a bound is no arc of its own."""
    least, most = np.minimum(opening, closing), np.maximum(opening, closing)
    size = high - low if np.isfinite(high - low) else np.inf
    size = min(size, max(np.abs(least).max(), np.abs(most).max()))

    def within(share: float) -> np.ndarray:
        return np.where(most <= low + share * size, -1, np.where(least >= high - share * size, 1, 0))

    near = within(_DEPARTURE)
    if stepped:
        return near
    contact, sides = within(_ON_A_BOUND), np.zeros_like(near)
    for begin, end in _arcs(near):
        if (touches := np.flatnonzero(contact[begin:end])).size:
            first = begin + touches[0] if begin > 0 or touches[0] > touches.size else 0
            last = begin + touches[-1] + 1 if end < near.size or end - begin > 2 * touches.size else end
            sides[first:last] = near[begin]
    return sides


def switching_times(
    time: Vector, opening: Vector, closing: Vector, switching: Vector, low: float, high: float, stepped: bool
) -> Vector:
    """Return when one control reaches or leaves a bound.

    A `stepped` grid was not fitted to the switches, so each is placed between the nodes: a direct jump where the
    switching function crosses zero, and a short passage where it keeps its area.
    """
    sides, means = _sides(opening, closing, low, high, stepped), (opening + closing) / 2
    arcs = _arcs(sides)
    times = {begin: time[begin] for begin, _ in arcs[1:]}
    for k in times:
        if stepped and sides[k - 1] * sides[k] < 0 and switching[k - 1] * switching[k] < 0:
            times[k] += (switching[k - 1] / (switching[k - 1] - switching[k]) - 0.5) * (time[k + 1] - time[k])
    for begin, end in arcs[1:-1]:
        is_short = time[end] - time[begin] <= _PASSAGE_SHARE * np.ptp(time)
        brief = end - begin <= _PASSAGE_INTERVALS if stepped else is_short
        if brief and sides[begin] == 0 and sides[begin - 1] != sides[end]:
            stayed = (means[begin:end] - means[end]) / (means[begin - 1] - means[end])
            times[begin] += stayed @ np.diff(time[begin : end + 1])
            del times[end]
    return np.array(list(times.values()))
