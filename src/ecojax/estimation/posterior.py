"""The result of `Fit.posterior`, with the diagnostics of its chains."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy import stats

from ecojax.core.errors import InputError, require_count
from ecojax.core.named import Named
from ecojax.core.status import Code, Status
from ecojax.core.tabular import Tabular

# Vehtari and others (2021) ask for these, the second for each chain.
_MOST_RHAT, _LEAST_ESS = 1.01, 100
_MOST_DIVERGENCES = 0.002


def _halves_by_rank(chains: np.ndarray) -> np.ndarray:
    """Return each half of each chain as normal scores, which makes the diagnostics hold for any distribution."""
    halves = chains[:, : chains.shape[1] // 2 * 2].reshape(2 * len(chains), -1)
    return stats.norm.ppf((stats.rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4))


def diagnostics(chains: np.ndarray) -> tuple[float, float]:
    """Return the rank-normalised split R-hat, and the effective sample size of the bulk."""
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    bulk, tails = _halves_by_rank(chains), _halves_by_rank(np.abs(chains - np.median(chains)))
    return float(max(map(potential_scale_reduction, (bulk, tails)))), float(effective_sample_size(bulk))


def some_rows(count: int, available: int, seed: int) -> np.ndarray:
    """Return so many row numbers at random. None repeats until all have been used."""
    return np.random.default_rng(seed).permutation(available)[np.arange(require_count("count", count)) % available]


@dataclasses.dataclass(frozen=True, repr=False)
class Posterior(Tabular):
    """What `Fit.posterior` returns. It goes to `sweep`, `solve_robust` and `compare` as a fit does.

    Attributes:
        draws: for each estimated name, and for each scatter that no parameter holds, an array over chains and draws.
        divergences: how many draws the sampler could not integrate to.
        notes: what else a reader should know, in sentences.
        status: `"converged"`; or `"unmixed"` if an R-hat is over 1.01, an effective size is under 100 for each chain,
            or over 0.2% of the draws diverged.
    """

    draws: Named
    divergences: int
    notes: tuple[str, ...]
    _names: tuple[str, ...]
    _z: np.ndarray

    @functools.cached_property
    def _table(self) -> Any:
        import pandas as pd

        def row(chains: np.ndarray) -> list[float]:
            return [chains.mean(), chains.std(ddof=1), *np.quantile(chains, [0.025, 0.975]), *diagnostics(chains)]

        rows = [row(self.draws[name]) for name in self.draws]
        return pd.DataFrame(
            rows, pd.Index(list(self.draws), name="name"), ["mean", "sd", "lower", "upper", "rhat", "ess"]
        )

    def to_pandas(self) -> Any:
        """For each name: its mean, standard deviation, central 95% interval, R-hat and effective sample size."""
        return self._table.copy()

    @property
    def status(self) -> Status:
        (chains, draws), table = self._z.shape[:2], self._table
        is_mixed = (table.rhat <= _MOST_RHAT).all() and (table.ess >= _LEAST_ESS * chains).all()
        is_sound = is_mixed and self.divergences <= _MOST_DIVERGENCES * chains * draws
        return Status(int(Code.CONVERGED if is_sound else Code.UNMIXED))

    def to_xarray(self) -> Any:
        """The draws over `chain` and `draw`, as ArviZ reads them."""
        import xarray as xr

        axes = dict(zip(("chain", "draw"), map(np.arange, self._z.shape), strict=False))
        return xr.Dataset({name: (tuple(axes), self.draws[name]) for name in self.draws}, axes)

    def _rows(self, count: int, seed: int) -> np.ndarray:
        if not self.status.ok:
            raise InputError(f"The posterior's draws cannot be used. {self.status.message}")
        return some_rows(count, self._z[:, :, 0].size, seed)

    def sample(self, count: int, *, seed: int = 0) -> Any:
        """A data frame of so many of its draws of the estimated names."""
        import pandas as pd

        rows = self._rows(count, seed)
        return pd.DataFrame({name: self.draws[name].ravel()[rows] for name in self._names})

    def _parts(self) -> list[Any]:
        (chains, draws), status = self._z.shape[:2], self.status
        heading = f"Posterior: {status}; {chains} chains of {draws} draws, {self.divergences} divergences"
        return [heading, *[status.message] * (not status.ok), self.to_pandas().round(dict(rhat=3, ess=0)), *self.notes]
