"""The result of `fit`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ecojax.core.errors import InputError, require_between
from ecojax.core.named import Named
from ecojax.core.problem import Problem
from ecojax.core.status import Status
from ecojax.core.tabular import Tabular
from ecojax.simulation.figures import Log, Size, look_of, with_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CORRELATED = 10


class Transform(NamedTuple):
    """From free numbers to values within bounds: logistic between two, exponential beyond one."""

    lower: Any
    upper: Any
    unit: Any

    def _parts(self, xp: Any) -> tuple[Any, ...]:
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return below, above, xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)

    def bounded(self, free: Any, xp: Any = jnp) -> Any:
        (below, above, low, high), grown = self._parts(xp), xp.exp(xp.clip(free, -60, 60))
        one_sided = xp.where(
            below, low + self.unit * grown, xp.where(above, high - self.unit / grown, self.unit * free)
        )
        return xp.where(below & above, low + (high - low) * grown / (1 + grown), one_sided)

    def free(self, values: np.ndarray) -> np.ndarray:
        below, above, low, high = self._parts(np)
        ratio = np.where(below, values - low, self.unit) / np.where(above, high - values, self.unit)
        return np.where(below | above, np.log(ratio), values / self.unit)


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Tabular):
    """What `fit` returns. Pass it to `sweep` or `solve_robust` as `vary`, to carry its uncertainty on.

    Attributes:
        status: `"converged"`, or why not.
        estimates: the fitted values, by name.
        problem: the problem with those values, ready for `solve`.
        unidentified: the names that the data cannot pin down or tell apart.
        deviance: how far the model is from the data. For normal errors it is the sum of squares.
        dispersion: for negative binomial errors, k in the variance mean + mean^2 / k.
    """

    status: Status
    estimates: Named
    problem: Problem
    unidentified: tuple[str, ...]
    deviance: float
    dispersion: float | None
    _transform: Transform
    _free: np.ndarray
    _covariance: np.ndarray
    _freedom: float
    _fitted: dict[str, Any]
    _curves: Callable[[], dict[str, Any]]

    def _at(self, shift: Any) -> np.ndarray:
        return self._transform.bounded(self._free + shift, np)

    @property
    def standard_errors(self) -> Named:
        """From the Fisher information; infinite for a name that the data cannot determine."""
        errors = (self._at(1e-5) - self._at(-1e-5)) / 2e-5 * np.sqrt(np.diag(self._covariance))
        return Named(zip(self.estimates, errors.tolist(), strict=True))

    @property
    def correlations(self) -> Any:
        """The correlations of the estimates, as a data frame."""
        import pandas as pd

        sizes = np.sqrt(np.diag(self._covariance))
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)
        return pd.DataFrame(self._covariance / np.outer(sizes, sizes), list(self.estimates), list(self.estimates))

    def intervals(self, confidence: float = 0.95) -> Named:
        """Wald intervals `(low, high)` by name. They respect the bounds."""
        from scipy import stats

        level = require_between("confidence", confidence, 0.5, 0.9999)
        reach = stats.t.ppf((1 + level) / 2, self._freedom) * np.sqrt(np.diag(self._covariance))
        return Named(
            zip(
                self.estimates,
                zip(self._at(-reach).tolist(), self._at(reach).tolist(), strict=True),
                strict=True,
            )
        )

    def sample(self, count: int, *, seed: int = 0) -> Any:
        """A data frame of plausible values, from the normal approximation."""
        import pandas as pd

        if not (self.status.ok and np.isfinite(self._covariance).all()):
            raise InputError("A fit that failed, or that leaves a name undetermined, has no uncertainty to sample.")
        shifts = np.random.default_rng(seed).multivariate_normal(0 * self._free, self._covariance, count)
        return pd.DataFrame(self._at(shifts), columns=list(self.estimates))

    def to_pandas(self) -> Any:
        """One row for each estimate."""
        import pandas as pd

        low, high = np.transpose(list(vars(self.intervals()).values()))
        table = pd.DataFrame({"estimate": vars(self.estimates), "standard error": vars(self.standard_errors)})
        return table.assign(**{"2.5%": low, "97.5%": high}).rename_axis("name")

    def plot(self, *, log: Log = None, size: Size = None) -> "Figure":
        """Draw each observed column with its fit, above its residuals. `log` names columns, as in `Solution.plot`."""
        from ecojax.plots.decisions import draw_fit

        return draw_fit(self._fitted, self._curves(), with_choices(look_of(self.problem), size, log, self._fitted))

    def _parts(self) -> list[Any]:
        parts = [f"Fit: {self.status}; deviance {self.deviance:.6g}"] + [self.status.message] * (not self.status.ok)
        parts += [f"Dispersion k = {self.dispersion:.4g}"] if self.dispersion else []
        parts += [self.to_pandas()]
        parts += ["Correlations", self.correlations.round(3)] * (1 < len(self.estimates) <= _MOST_CORRELATED)
        return parts + [f"The data cannot pin down: {', '.join(self.unidentified)}"] * bool(self.unidentified)
