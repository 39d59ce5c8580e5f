"""Prove a TVaR error bound from bins."""

import math

import numpy as np

from pwl_numba.compression.bins import Bins
from pwl_numba.distributions.distances import TailErrors
from pwl_numba.kernels.bins import HIGH, LOW, integrate
from pwl_numba.kernels.bracket import Bracket, outer, worst_errors
from pwl_numba.kernels.floats import ROUNDOFF
from pwl_numba.kernels.jit import Floats, frozen


def _noise(depth: float) -> float:
    return 2 * (depth + 16) * ROUNDOFF


def total_bound(errors: TailErrors, depth: float, reach: float, lightest: float) -> float:
    """Add to measured errors all that rounding can hide; docs/guarantee.md derives the terms.

    `depth` is the longest plain sum behind the steps, `reach` the distance from the mean to its
    origin, and `lightest` the smaller of the two end masses.
    """
    if not (errors.deviation > 0 and lightest > 0):
        return math.inf
    worst = max(errors.light, errors.heavy) + abs(errors.mean_error) / (2 * errors.deviation)
    rounding = 4 * _noise(depth) * (5 + reach / errors.deviation)
    underflow = 1e-320 / lightest / errors.deviation
    return worst + (1 + worst) * (rounding + underflow)


def bracket_of(bins: Bins) -> Bracket:
    """Return the bins in the form that the kernels take."""
    order = bins.table[:, LOW : HIGH + 1].ravel().argsort(kind="stable")
    weight = bins.weight.copy()
    return Bracket(bins.table, weight, bins.mass, bins.offset, *bins.mean, order, *bins.pivots)


def is_exact_at(bins: Bins, levels: Floats) -> bool:
    """Tell whether the bins determine TVaR at the levels."""
    ceiling = np.interp(levels, *integrate(*outer(bracket_of(bins), 0.0)))
    return bool(np.all(ceiling <= np.interp(levels, *bins.curve) * (1 + 1e-12)))


def bound(bracket: Bracket, depth: float, x: Floats, y: Floats) -> float:
    """Return an upper bound on the relative TVaR error of the points, over all levels."""
    errors = worst_errors(bracket, _noise(depth), (x - bracket.mean) - bracket.rest, frozen(y))
    reach = max(bracket.mean - bracket.least_pivot, bracket.greatest_pivot - bracket.mean)
    lightest = float(min(bracket.mass[0], bracket.mass[-1]))
    return total_bound(TailErrors(*errors), depth, reach, lightest)
