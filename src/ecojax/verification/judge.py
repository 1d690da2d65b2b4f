"""From readings at many points to verdicts, under the convention that the claims follow."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ecojax.verification.measure import Reading

TOLERANCE = 1e-8
FEWEST_POINTS = 16
CONVENTIONAL = ("adjoint", "jump", "transversality", "control")
Readings = Mapping[str, Mapping[str, Reading]]


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The verdict on one claim.

    Attributes:
        kind: "adjoint", "jump", "transversality", "control", "equilibrium", "jacobian" or "R0".
        name: the costate, control, equilibrium or entry that the claim is about.
        holds: whether it agreed at every point, of which there were enough.
        residual: the largest disagreement, relative to the size of the terms.
        points: at how many points it could be evaluated.
        witness: the point of that disagreement, by name.
        note: where the slip is, or why there is no verdict.
        correct: the right equation, where there is a slip and it can be written out.
    """

    kind: str
    name: str
    holds: bool
    residual: float
    points: int
    witness: dict[str, float]
    note: str = ""
    correct: str = ""


class Convention(NamedTuple):
    """The claimed costates are `scale` times those of H = running + costates . rates."""

    scale: Any = 1.0
    discount: Any = 0.0
    name: str = ""


def _along(values: Any, like: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def residuals(reading: Reading, convention: Convention, part: int | None = 0, patchy: bool = False) -> np.ndarray:
    """At each point, the relative disagreement; NaN where either side is undefined.

    The entries of a `patchy` claim may be undefined at different points, provided that each is tested at enough.
    """
    widest = max(reading, key=np.ndim)
    sides = (np.broadcast_to(_along(side, widest), widest.shape) for side in reading)
    claimed, paired, costed, size, own, lag, discounted, outwards = sides
    scale, discount = _along(convention.scale, widest), _along(convention.discount, widest)
    paired = paired + discounted if discount.any() else paired
    costed = scale * np.exp(discount * lag) * costed + discount * own
    claimed = np.where(outwards * scale * (paired + costed) > 0, np.nan, claimed)
    sizes = np.abs(claimed) + np.abs(paired) + np.abs(costed) + size
    gaps = claimed - paired - costed
    if part is not None:
        gaps, sizes = (gaps[:, part] - gaps[:, 1], sizes[:, part]) if part > 1 else (gaps[:, part], sizes[:, part])
    relative = np.abs(gaps) / np.where(sizes == 0, 1, sizes)
    relative = np.where(np.isfinite(sizes), relative, np.nan).reshape(len(gaps), -1)
    each_is_tested = patchy and np.isfinite(relative).sum(axis=0).min() >= FEWEST_POINTS
    return (np.fmax if each_is_tested else np.maximum).reduce(relative, axis=1)


def agrees(gaps: np.ndarray) -> bool:
    return bool(np.isfinite(gaps).sum() >= FEWEST_POINTS and np.nanmax(gaps) <= TOLERANCE)


def gaps_of(kind: str, reading: Reading, convention: Convention) -> np.ndarray:
    convention = convention if kind in CONVENTIONAL else Convention()
    patchy = kind == "control"
    gaps = residuals(reading, convention, 0 if kind in ("adjoint", "jump", "control", "jacobian") else None, patchy)
    if (
        kind in ("control", "jacobian")
        and not agrees(gaps)
        and agrees(other := residuals(reading, convention, 1, patchy))
    ):
        return other
    return gaps


def _candidates(readings: Readings, times: np.ndarray, discount: np.ndarray) -> Iterator[tuple[Convention, int]]:
    """Each convention, and how many claims it must mend to be believed."""
    yield Convention(-1.0, name="the opposite sign: H = -running + costates . rates, or its negative"), 1
    twin = np.arange(times.size) ^ 1
    if np.allclose(discount, discount[twin], rtol=1e-9, atol=0) and discount.any():
        for sign, words in ((1, ""), (-1, ", with the opposite sign")):
            yield Convention(sign * np.exp(discount * times), discount, f"current-value costates{words}"), 1
    sources = [Reading(*(side[:, 1] for side in r)) for kind in ("adjoint", "jump") for r in readings[kind].values()]
    for reading in (*sources, *readings["transversality"].values()):
        # Read at the point's twin, a scale fits only if it depends on nothing but the parameters.
        scale = (_along(reading.claimed, reading.costed) / reading.costed).reshape(times.size, -1)[twin, 0]
        if np.isfinite(scale[0]) and scale[0] != 0:
            fixed = np.allclose(scale[np.isfinite(scale)], scale[0])
            yield (
                Convention(scale, name=f"costates scaled by {scale[0]:.6g}{'' if fixed else ' at these parameters'}"),
                2,
            )


def convention_of(readings: Readings, times: np.ndarray, discount: np.ndarray) -> Convention:
    """The standard convention, unless another makes more of the claims hold."""

    def holding(convention: Convention) -> np.ndarray:
        return np.array(
            [agrees(gaps_of(k, r, convention)) for k in CONVENTIONAL for r in readings[k].values()],
            dtype=bool,
        )

    best = Convention()
    standard = holding(best)
    most = standard.sum()
    for convention, needed in _candidates(readings, times, discount):
        holds = holding(convention)
        if holds.sum() > most and (holds & ~standard).sum() >= needed:
            best, most = convention, holds.sum()
    return best


def slips(reading: Reading, convention: Convention, costates: list[str]) -> str:
    """Which parts of an adjoint equation differ. `costates` names the parts after the source."""
    parts = ["the source term", *(f"the coefficient of {name}" for name in costates)]
    wrong = [name for i, name in enumerate(parts, start=1) if not agrees(residuals(reading, convention, i))]
    return f"differs in {', '.join(wrong)}" if wrong else "is not linear in the costates"
