"""Cost-effectiveness ratios and dominance."""

import numpy as np

# Differences below this share of the largest value are the optimiser's noise.
_TIE = 1e-6


def rank(spending: np.ndarray, averted: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each strategy's incremental ratio against the one before it on the frontier, and its standing."""
    usable = np.isfinite(spending + averted)
    standing = ["dominated" if known else "" for known in usable]
    order = sorted(np.flatnonzero(usable).tolist(), key=lambda i: (spending[i], -averted[i]))
    tie = _TIE * np.max(np.abs(averted[usable]), initial=0)

    def ratio(cheaper: int, dearer: int) -> float:
        return (spending[dearer] - spending[cheaper]) / (averted[dearer] - averted[cheaper])

    frontier: list[int] = []
    for i in order:
        if frontier and averted[i] <= averted[frontier[-1]] + tie:
            continue
        while len(frontier) > 1 and ratio(frontier[-2], frontier[-1]) > ratio(frontier[-1], i):
            standing[frontier.pop()] = "extendedly dominated"
        frontier.append(i)
        standing[i] = "efficient"
    ratios = np.full(spending.size, np.nan)
    ratios[frontier[1:]] = list(map(ratio, frontier, frontier[1:]))
    return ratios, standing
