"""The result of `Fit.forecast`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.core.named import Named
from ecojax.core.tabular import Tabular
from ecojax.plots.look import Look
from ecojax.simulation.figures import Log, Size, with_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast(Tabular):
    """What `Fit.forecast` returns: bands for future data, with the uncertainty of the estimates and the noise.

    Attributes:
        time: the model's times. A count is over the period that ends then.
        dates: the same as the table has them, if it has dates; else None. A week or a month has its first day.
        bands: for each observed column, its `lower` limit, `median` and `upper` limit at those times. They are NaN
            where the column has no row.
    """

    time: np.ndarray
    dates: np.ndarray | None
    bands: Mapping[str, Named]
    _panels: Callable[[], list[Any]]
    _look: Look

    def to_pandas(self) -> Any:
        """One row for each time."""
        import pandas as pd

        columns = {f"{name} {part}": band[part] for name, band in self.bands.items() for part in band}
        dates = {} if self.dates is None else dict(date=self.dates)
        return pd.DataFrame(dates | columns, pd.Index(self.time, name="time"))

    def plot(self, *, log: Log = None, size: Size = None) -> "Figure":
        """Draw the data and the fit, and the forecast after them. The options are as in `Fit.plot`."""
        from ecojax.plots.fits import draw_forecast

        panels, ahead = self._panels(), {}
        for name, band in self.bands.items():
            given = np.isfinite(band.median)
            ahead[name] = self.time[given], np.stack([band.lower, band.median, band.upper])[:, given]
        return draw_forecast(panels, ahead, with_choices(self._look, size, log, self.bands))
