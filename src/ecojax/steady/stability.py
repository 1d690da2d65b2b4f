"""What an equilibrium's Jacobian says of it."""

import dataclasses

import numpy as np

from ecojax.core.named import Named

_NEUTRAL = 1e-10
# Beyond this, the characteristic polynomial is mostly rounding.
_HIGHEST_DEGREE = 20


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """One equilibrium.

    Attributes:
        state: the value of each state, by name; NaN for a counter.
        present: the states that are not zero.
        stable: True or False; or None where the eigenvalues cannot decide.
        type: such as "stable focus", "saddle", "non-hyperbolic" or "continuum".
        coefficients: of the characteristic polynomial, from the highest power down. Empty above 20 states.
        hurwitz: the Routh-Hurwitz determinants, which are all positive exactly if it is stable.
        R0: at a disease-free state that is stable without infection; else None.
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


def hurwitz_determinants(coefficients: np.ndarray) -> np.ndarray:
    size = coefficients.size - 1
    rows, columns = np.indices((size, size))
    matrix = np.pad(coefficients, (size, size))[size + 2 * columns - rows + 1]
    return np.array([np.linalg.det(matrix[:k, :k]) for k in range(1, size + 1)])


def free_eigenvalues(jacobian: np.ndarray, conserved: np.ndarray) -> np.ndarray:
    """Those of the motion that keeps the conserved totals."""
    if not np.isfinite(jacobian).all():
        return np.full(len(jacobian), np.nan + 0j)
    if rank := int(conserved.any(axis=1).sum()):
        basis = np.linalg.svd(conserved)[2][rank:]
        jacobian = basis @ jacobian @ basis.T
    return np.sort(np.linalg.eigvals(jacobian).astype(complex))


def _verdict(eigenvalues: np.ndarray, pace: float, blur: float) -> tuple[bool | None, str]:
    if np.isnan(eigenvalues).any():
        return None, "not differentiable"
    margin = max(_NEUTRAL * np.abs(eigenvalues).max(initial=0), 1e-13 * pace, blur)
    rising, falling = (eigenvalues.real > margin), (eigenvalues.real < -margin)
    if not (rising | falling).all():
        return (False, "non-hyperbolic, unstable") if rising.any() else (None, "non-hyperbolic")
    turning = (np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues)).any()
    if rising.any() and falling.any():
        return False, "saddle-focus" if turning else "saddle"
    return not rising.any(), f"{'unstable' if rising.any() else 'stable'} {'focus' if turning else 'node'}"


def classify(
    state: Named,
    jacobian: np.ndarray,
    conserved: np.ndarray,
    pace: float,
    blur: float,
    continuum: bool,
) -> Equilibrium:
    """`pace` is the size of the model's rates, and `blur` how far the root's own error could move an eigenvalue."""
    eigenvalues = free_eigenvalues(jacobian, 0 * conserved)
    stable, kind = _verdict(free_eigenvalues(jacobian, conserved), pace, blur)
    if continuum:
        stable, kind = None, "continuum"
    elif conserved.any():
        stable, kind = (False if stable is False else None), f"conserved total; at the initial total, {kind}"
    coefficients = np.poly(eigenvalues).real if eigenvalues.size <= _HIGHEST_DEGREE else np.zeros(0)
    with np.errstate(invalid="ignore"):
        determinants = hurwitz_determinants(coefficients) if coefficients.size else coefficients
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
    )
