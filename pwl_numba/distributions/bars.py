"""Numbers and bar charts for a report."""

import math
from collections.abc import Sequence
from typing import Any

from pwl_numba.core.extras import require

_MOST_DECIMALS, _LARGEST = 12, 1e18  # beyond these, numbers need an exponent


class PlainNumbers:
    """Writes numbers with separators, and with the decimals that give the largest some digits."""

    def __init__(self, largest: float, digits: int) -> None:
        size = math.floor(math.log10(largest)) if 0 < largest < math.inf else 0
        self._decimals = max(digits - 1 - size, 0)
        is_plain = self._decimals <= _MOST_DECIMALS and largest < _LARGEST
        self._format = f"z,.{self._decimals}f" if is_plain else f".{digits}g"

    def __call__(self, value: float) -> str:
        """Write a number."""
        return format(value, self._format)

    def error(self, value: float) -> str:
        """Write an error, rounded up unless it is far below the last decimal."""
        if self._format.endswith("g") or not math.isfinite(value):
            return f"{value:.2g}"
        unit = 10.0**-self._decimals
        return self(math.ceil(value / unit - 1e-3) * unit)


def labelled_rows(ax: Any, labels: Sequence[str]) -> Any:
    """Return axes for horizontal bars, with the first label at the top."""
    if ax is None:
        size = (6.8, 1.3 + 0.36 * len(labels))
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.margins(x=0.15)
    ax.xaxis.set_major_formatter("{x:,.12g}")
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
