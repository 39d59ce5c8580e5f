"""A picture that helps to choose where a tail starts."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pwl_numba.core.jit import Floats
from pwl_numba.severities.claims import ClaimRecords
from pwl_numba.severities.fitting import LEAST_EXCESSES, tail_above
from pwl_numba.severities.plots import new_axes

_THRESHOLDS = 40
_FEWEST = 15  # claims above the highest threshold
_Z = float(special.ndtri(0.975))


def _estimates(records: ClaimRecords, threshold: float) -> list[tuple[float, float]]:
    """Return the mean excess and the fitted shape, each with its standard error."""
    excesses = records.excesses(threshold).values
    mean = excesses.mean(), excesses.std(ddof=1) / math.sqrt(excesses.size)
    if np.ptp(excesses) < 1e-6 * mean[0]:
        return [mean, (math.nan, math.nan)]
    fitted = tail_above(records, threshold)
    return [mean, (fitted.parameters["shape"], fitted.standard_errors["shape"])]


def _thresholds(records: ClaimRecords) -> Floats:
    """Return values from the median up that leave enough claims above them."""
    values = records.values[~records.is_capped]
    ordered = np.sort(values)
    counts = np.geomspace(max(values.size / 2, _FEWEST), _FEWEST, _THRESHOLDS).astype(int)
    found = np.unique(ordered[np.maximum(values.size - 1 - counts, 0)])
    found = found[values.size - np.searchsorted(ordered, found, "right") >= LEAST_EXCESSES]
    found = found[found < records.values[records.is_capped].min(initial=math.inf)]
    if found.size < 2:
        raise ValueError(
            f"claims has too few different sizes to compare thresholds; each threshold needs "
            f"{LEAST_EXCESSES} claims above it"
        )
    return found


def plot_thresholds(claims: ArrayLike, *, limit: ArrayLike = math.inf) -> Any:
    """Draw the mean excess and the fitted shape against the threshold, and return both axes.

    Above a good threshold the mean excess is about straight, and the shape is about level. The
    bands are 95% intervals, from standard errors. `limit` is as for `fit`. The shape allows for it,
    but the mean excess is that of the capped claims.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> [ax.get_ylabel() for ax in pwl.severities.plot_thresholds(pwl.examples.pareto(200))]
    ['mean excess', 'generalised Pareto shape']
    """
    records = ClaimRecords.checked(claims, 0, limit)
    thresholds = _thresholds(records)
    estimates = np.array([_estimates(records, each) for each in thresholds.tolist()])
    axes, labels = new_axes(2, sharex=True), ("mean excess", "generalised Pareto shape")
    for ax, label, (values, errors) in zip(axes, labels, estimates.transpose(1, 2, 0), strict=True):
        ax.fill_between(
            thresholds, values - _Z * errors, values + _Z * errors, alpha=0.2, linewidth=0
        )
        ax.plot(thresholds, values, marker="o", markersize=3)
        ax.set(xlabel="threshold", ylabel=label)
        ax.grid(alpha=0.3)
    return axes
