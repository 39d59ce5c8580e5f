"""Approximate a densely tabulated quantile function by a few lines."""

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.piecewise import PiecewiseLinear, tidy


def value_scale(x: Floats, median: float, spread: float, reaches_zero: bool) -> Floats:
    """Return what an error in each quantile is measured against.

    That is the quantile's size, but no more than its distance from the median plus the spread, so
    that a large offset does not excuse a poor shape; and no less than a small share of the spread.
    """
    floor = spread * (0.1 if reaches_zero else 1e-3)
    return np.minimum(np.maximum(np.abs(x), floor), np.abs(x - median) + spread)


def thin(x: Floats, y: Floats, tolerance: Floats) -> PiecewiseLinear:
    """Keep enough of the points for the quantile function to pass within `tolerance` of each."""
    keep = np.zeros(x.size, bool)
    keep[[0, -1]] = True
    index = np.arange(x.size)
    while True:
        knots = np.flatnonzero(keep)
        piece = np.minimum(np.cumsum(keep) - 1, knots.size - 2)
        a, b = knots[piece], knots[piece + 1]
        share = np.divide(y - y[a], y[b] - y[a], out=np.zeros(x.size), where=y[b] > y[a])
        miss = np.where(y[b] > y[a], np.abs(x[a] + share * (x[b] - x[a]) - x), 0.0)
        bad = np.add.reduceat((miss > tolerance) & ~keep, knots[:-1]) > 0
        if not bad.any():
            return PiecewiseLinear(*tidy(x[keep], y[keep]))
        with np.errstate(over="ignore"):  # a point that must be kept has next to no tolerance
            excess = np.where(keep, 0.0, miss / tolerance)
        worst = excess == np.maximum.reduceat(excess, knots[:-1])[piece]
        keep[np.maximum.reduceat(np.where(worst, index, 0), knots[:-1])[bad]] = True
