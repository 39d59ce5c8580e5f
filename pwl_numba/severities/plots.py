"""Draw fitted distributions against their claims."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.base import Distribution
from pwl_numba.severities.claims import ClaimRecords

_MOST_POINTS = 1500
_FURTHER = 10  # a fit is drawn to a tail this many times smaller than the claims reach


def new_axes(count: int, **options: Any) -> Any:
    """Return a row of axes in a new figure."""
    size = {"figsize": (5 * count, 3.8)} if count > 1 else {}
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, count, layout="constrained", **size, **options)[1]


def observed_sf(records: ClaimRecords) -> tuple[Floats, Floats]:
    """Return sizes, and Kaplan and Meier's estimate of the sf in the middle of each one's step.

    A claim counts as at risk only from its own threshold on.
    """
    values, thresholds = (
        np.sort(records.values),
        np.sort(np.broadcast_to(records.threshold, records.values.size)),
    )
    x, counts = np.unique(records.values[~records.is_capped], return_counts=True)
    entered = np.searchsorted(thresholds, x, "right") if thresholds.any() else values.size
    at_risk = np.maximum(entered - np.searchsorted(values, x), counts)
    after = np.cumprod(1 - counts / at_risk)
    middle = (after + np.append(1, after[:-1])) / 2
    ranks = np.append(
        np.geomspace(1, x.size, _MOST_POINTS // 2), np.linspace(1, x.size, _MOST_POINTS // 2)
    )
    kept = x.size - np.unique(ranks.round().astype(int))[::-1]
    kept = kept[(x[kept] > 0) & (middle[kept] > 0)]
    return x[kept], middle[kept]


def draw_fits(ax: Any, records: ClaimRecords, fits: Mapping[str, Distribution], tail: bool) -> Any:
    """Draw the cdf or the tail of the claims and of some fits, given that a claim was reported."""
    (x, sf), lowest = observed_sf(records), float(records.threshold.min())
    ax.plot(x, sf if tail else 1 - sf, "o", color="0.6", markersize=3, label="claims")
    sizes = np.geomspace(x[0], x[-1] * (3 if tail else 1), 300)
    for name, fit in fits.items():
        fitted = fit.sf(sizes) / (fit.sf(lowest) if lowest else 1)
        ax.plot(sizes, fitted if tail else 1 - fitted, label=name)
    given = f" | X > {lowest:g}" if lowest else ""
    ax.set(xscale="log", xlabel="claim size x", ylabel=f"P(X {'>' if tail else '≤'} x{given})")
    if tail:
        ax.set(yscale="log", ylim=(sf[-1] / _FURTHER, 1.5))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax
