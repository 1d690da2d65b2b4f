"""What an equilibrium's Jacobian says of it."""

import dataclasses

import numpy as np

from ecojax.core.named import Named
from ecojax.steady.characteristic import Spectrum

_NEUTRAL = 1e-10
# Beyond this, the characteristic polynomial is mostly rounding.
_HIGHEST_DEGREE = 20


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """One equilibrium; or with pulses, one fixed point of the map over their period.

    Attributes:
        state: the value of each state, by name; NaN for a counter. With pulses, just before the first.
        present: the states that are not zero.
        stable: True or False; or None where the eigenvalues cannot decide.
        type: such as "stable focus", "saddle", "non-hyperbolic" or "continuum". With pulses, such as
            "stable, alternating".
        jacobian: the derivative of each rate in each state. With pulses, that of the map, whose `eigenvalues` are the
            multipliers. With delays, the sum of those in the present and the delayed states.
        eigenvalues: those of the Jacobian. With delays, the rightmost roots of the characteristic equation.
        coefficients: those of the characteristic polynomial, from the highest power down. Empty above 20 states, or
            if delays leave no polynomial.
        hurwitz: the Routh-Hurwitz determinants, which are all positive exactly if it is stable. Empty with pulses.
        R0: at a disease-free state that is stable without infection; else None.
        multipliers: with pulses, the factors by which a period multiplies small disturbances, the largest first.
        after: with pulses, the states just after the first.
    """

    state: Named
    present: tuple[str, ...]
    stable: bool | None
    type: str
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    coefficients: np.ndarray
    hurwitz: np.ndarray
    R0: float | None = None
    multipliers: np.ndarray | None = None
    after: Named | None = None


def hurwitz_determinants(coefficients: np.ndarray) -> np.ndarray:
    size = coefficients.size - 1
    rows, columns = np.indices((size, size))
    matrix = np.pad(coefficients, (size, size))[size + 2 * columns - rows + 1]
    return np.array([np.linalg.det(matrix[:k, :k]) for k in range(1, size + 1)])


def count_of(conserved: np.ndarray) -> int:
    return int(conserved.any(axis=1).sum())


def free_eigenvalues(jacobian: np.ndarray, conserved: np.ndarray) -> np.ndarray:
    """Those of the motion that keeps the conserved totals."""
    if not np.isfinite(jacobian).all():
        return np.full(len(jacobian), np.nan + 0j)
    if rank := count_of(conserved):
        basis = np.linalg.svd(conserved)[2][rank:]
        jacobian = basis @ jacobian @ basis.T
    return np.sort(np.linalg.eigvals(jacobian).astype(complex))


def as_growth(eigenvalues: np.ndarray, is_map: bool) -> np.ndarray:
    """For a map, numbers that mean what a flow's eigenvalues do: 0 for the multiplier 1, and rising where it is large.

    They are the logarithms of large multipliers. Those of small ones would be mostly rounding.
    """
    if not is_map:
        return eigenvalues
    sizes = np.abs(eigenvalues)
    turn = np.minimum(sizes, 1) * np.where(eigenvalues.imag, np.angle(eigenvalues), np.pi * (eigenvalues.real < 0))
    return np.log(np.maximum(sizes, 1)) + np.minimum(sizes - 1, 0) + 1j * turn


def is_complex(eigenvalues: np.ndarray) -> np.ndarray:
    return np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues)


def _approach(multipliers: np.ndarray) -> str:
    """How a disturbance behaves in the end, where that is not simply to grow or shrink."""
    leading = max(multipliers, key=lambda one: abs(one) * (1 + 1e-6 * np.sign(one.real) * (not one.imag)), default=0j)
    if abs(leading) < 1e-6:
        return ""
    return ", spiralling" if is_complex(np.asarray(leading)) else ", alternating" * bool(leading.real < 0)


def _verdict(values: np.ndarray, pace: float, blur: float, is_map: bool) -> tuple[bool | None, str]:
    eigenvalues = as_growth(values, is_map)
    if np.isnan(eigenvalues).any():
        return None, "no finite multipliers" if is_map else "not differentiable"
    margin = max(_NEUTRAL * np.abs(eigenvalues).max(initial=0), 1e-13 * pace, blur)
    rising, falling = (eigenvalues.real > margin), (eigenvalues.real < -margin)
    if not (rising | falling).all():
        return (False, "non-hyperbolic, unstable") if rising.any() else (None, "non-hyperbolic")
    if is_map:
        kind = "stable" if not rising.any() else "saddle" if falling.any() else "unstable"
        return not rising.any(), kind + _approach(values)
    turning = is_complex(eigenvalues).any()
    if rising.any() and falling.any():
        return False, "saddle-focus" if turning else "saddle"
    return not rising.any(), f"{'unstable' if rising.any() else 'stable'} {'focus' if turning else 'node'}"


def _verdict_with_delays(spectrum: Spectrum, pace: float, blur: float) -> tuple[bool | None, str]:
    """Endless roots decay, so the type is that of the rightmost."""
    roots = spectrum.roots
    stable, kind = _verdict(roots, pace, blur, False)
    if not spectrum.is_sure and stable is not False:
        return None, "undecided"
    if stable is None or kind.startswith("non-hyperbolic"):
        return stable, kind
    if not roots.size:
        return stable, "stable"
    if is_complex(roots[-1]):
        return stable, "stable focus" if stable else "unstable focus"
    return stable, "stable node" if stable else "saddle"


def classify(
    state: Named,
    jacobian: np.ndarray,
    conserved: np.ndarray,
    pace: float,
    blur: float,
    continuum: bool,
    is_map: bool,
    spectrum: Spectrum | None = None,
) -> Equilibrium:
    """`pace` is the size of the model's rates, and `blur` how far the root's own error could move an eigenvalue.

    A model with delays is judged by its `spectrum`.
    """
    if spectrum is None:
        eigenvalues = free_eigenvalues(jacobian, 0 * conserved)
        stable, kind = _verdict(free_eigenvalues(jacobian, conserved), pace, blur, is_map)
    else:
        eigenvalues, free = spectrum.roots, spectrum.without_zeros(count_of(conserved))
        stable, kind = (
            _verdict(free.roots, pace, blur, False) if free.is_whole else _verdict_with_delays(free, pace, blur)
        )
    if continuum:
        stable, kind = None, "continuum"
    elif conserved.any():
        stable, kind = (False if stable is False else None), f"conserved total; at the initial total, {kind}"
    has_polynomial = eigenvalues.size <= _HIGHEST_DEGREE and (spectrum is None or spectrum.is_whole)
    coefficients = np.poly(eigenvalues).real if has_polynomial else np.zeros(0)
    with np.errstate(invalid="ignore"):
        determinants = hurwitz_determinants(coefficients) if coefficients.size and not is_map else np.zeros(0)
    present = tuple(name for name, value in vars(state).items() if value > 0)
    return Equilibrium(
        state,
        present,
        stable,
        kind,
        jacobian,
        eigenvalues,
        coefficients,
        determinants,
        multipliers=eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")] if is_map else None,
    )
