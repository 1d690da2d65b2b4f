"""Cost-effectiveness ratios and dominance."""

from typing import NamedTuple

import numpy as np


class Margins(NamedTuple):
    """What is within the optimiser's error: relative, and for each strategy's spending and burden."""

    tolerance: float
    spending: np.ndarray
    burden: np.ndarray


def _agree(values: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """For each pair of strategies, whether their values cannot be told apart."""
    return np.abs(values[:, None] - values) <= np.maximum(margins[:, None], margins)


def average_ratios(spending: np.ndarray, averted: np.ndarray, margins: Margins) -> np.ndarray:
    """Each strategy's spending beyond the first one's, per unit averted, if it averts anything."""
    averts = (averted > 0) & ~_agree(averted, margins.burden)[0]
    return (spending - spending[0]) / np.where(averts, averted, np.nan)


def rank(spending: np.ndarray, averted: np.ndarray, margins: Margins | None = None) -> tuple[np.ndarray, list[str]]:
    """Each strategy's incremental ratio against the one before it on the frontier, and its standing.

    The first strategy is no control. One whose spending is NaN takes no part.
    """
    margins = margins or Margins(0.0, np.zeros(spending.size), np.zeros(spending.size))
    usable = np.flatnonzero(np.isfinite(spending + averted)).tolist()
    same_burden = _agree(averted, margins.burden)
    tied = same_burden & _agree(spending, margins.spending)
    # A price that is small beside the cost is still a price, if it buys something.
    same_price = _agree(spending, margins.tolerance * np.abs(spending))

    # The first of each group of ties stands for all of it.
    leaders: dict[int, int] = {}
    for i in usable:
        leaders[i] = next((j for j in leaders.values() if tied[i, j]), i)

    def ratio(cheaper: int, dearer: int) -> float:
        return (spending[dearer] - spending[cheaper]) / (averted[dearer] - averted[cheaper])

    def averts_more(i: int, j: int) -> bool:
        return averted[i] > averted[j] and not same_burden[i, j]

    standing = dict.fromkeys(leaders.values(), "dominated")
    frontier: list[int] = []
    for i in sorted(standing, key=lambda i: (spending[i], -averted[i])):
        if 0 in leaders and averts_more(0, i):
            if spending[i] < spending[0] and not same_price[0, i]:
                standing[i] = "harmful"
            continue
        if frontier and not averts_more(i, frontier[-1]):
            continue
        while frontier and same_price[i, frontier[-1]]:
            standing[frontier.pop()] = "dominated"
        while len(frontier) > 1 and ratio(frontier[-2], frontier[-1]) > ratio(frontier[-1], i):
            standing[frontier.pop()] = "extendedly dominated"
        frontier.append(i)
        standing[i] = "efficient"
    ratios = dict(zip(frontier[1:], map(ratio, frontier, frontier[1:]), strict=True))
    heads = [leaders.get(i, i) for i in range(spending.size)]
    return np.array([ratios.get(i, np.nan) for i in heads]), [standing.get(i, "") for i in heads]
