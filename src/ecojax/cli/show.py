"""Tables and small drawings for a terminal."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_WIDTH, _MOST_CURVES = 36, 24


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        drawn.add_column(header, overflow="fold")
    for row in rows:
        drawn.add_row(*(f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160).print(drawn)


def curves(time: Any, named: Mapping[str, Any], peaks: Mapping[str, float]) -> None:
    """One line for each curve: its range, its end and its shape. Many groups are shown as their mean."""
    import numpy as np

    from ecojax.core.groups import by_array

    if len(named) > _MOST_CURVES:
        arrays = by_array(named).items()
        named = {
            k if own == [k] else f"mean {k}": np.mean([named[entry] for entry in own], axis=0) for k, own in arrays
        }

    levels = "▁▂▃▄▅▆▇█" if "utf" in (sys.stdout.encoding or "").lower() else "_.-~^"

    def line(name: str, values: Any) -> list[Any]:
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if known.size else (np.nan, np.nan)
        # A constant's rounding errors are not drawn.
        spread = max(high - low, 1e-4 * abs(high)) or 1
        heights = (np.interp(np.linspace(time[0], time[-1], _WIDTH), time, values) - low) / spread
        shape = "".join(levels[round(h * (len(levels) - 1))] if np.isfinite(h) else " " for h in heights)
        return [
            name,
            *(f"{value:.4g}" for value in (low, np.fmax(high, peaks[name]) if name in peaks else high, values[-1])),
            shape,
        ]

    table(
        ["", "least", "most", "final", f"t = {time[0]:g} to {time[-1]:g}"],
        (line(*item) for item in named.items()),
    )
