"""Measure points against every sample that has given bins. This writes the certificate."""

import numpy as np

from pwl_numba.compression.bracket import Bracket, outer
from pwl_numba.core.floats import ROUNDOFF, larger, smaller
from pwl_numba.core.jit import Floats, helper, kernel
from pwl_numba.distributions.distances.tvar_sweep import half_error


@helper
def _noise(depth: float) -> float:
    """Return a bound on the relative error of a plain sum of so many terms of one sign.

    Such a sum is off by at most `depth` roundings. The 16 covers the fixed steps around it (a
    product, a subtraction, a division), and the factor 2 covers the terms of second order.
    """
    return 2 * (depth + 16) * ROUNDOFF


@helper
def _total_bound(
    worst: float, deviation: float, mean_error: float, depth: float, reach: float, lightest: float
) -> float:
    """Add to the worst measured error all that rounding can hide; see docs/guarantee.md.

    `deviation` is D(1/2), `depth` the longest plain sum behind the steps, `reach` the distance
    from the mean to that sum's origin, and `lightest` the smaller of the two end masses.
    """
    if not (deviation > 0 and lightest > 0):
        return np.inf
    # D is concave, so D(p) >= 2 p D(1/2) in each half. An error e in the mean adds p e to the
    # error of the integral, and so at most e / (2 D(1/2)) to their ratio.
    worst += abs(mean_error) / (2 * deviation)
    # Masses and means are each off by `_noise`, in the error and in D: that makes 4. The error is a
    # share of |x - origin| <= |x - mean| + reach. Over a tail, |x - mean| integrates to at most
    # 3 D(p), and the same error in the mean itself adds 2 D(p): that makes 5.
    rounding = 4 * _noise(depth) * (5 + reach / deviation)
    # A subnormal result is off by up to 2.5e-324 whatever its size. This allows 4,000 of those,
    # against the least that D can be at a step.
    underflow = 1e-320 / lightest / deviation
    return worst + (1 + worst) * (rounding + underflow)


@kernel
def error_bound(bracket: Bracket, x: Floats, y: Floats) -> float:
    """Return a bound on the points' relative TVaR error, at all levels and for any such sample.

    Tails are lightest beside the outer distribution, and heaviest beside the inner.
    """
    centred, mass = np.empty(x.size), bracket.mass
    for k in range(x.size):
        centred[k] = (x[k] - bracket.mean) - bracket.rest
    worst, deviation, mean_error = 0.0, np.inf, 0.0
    for side in range(2):
        # No sample is known to need this lean. The allowance in `_total_bound` covers the same sums
        # unless a tail lies far nearer to the mean than to the pivots and holds rounded bins.
        masses, offsets = outer(bracket, (2 * side - 1) * _noise(bracket.depth))
        light, _, _, _ = half_error(offsets, masses, centred, y, side > 0)
        _, heavy, middle, error = half_error(bracket.offset, mass, centred, y, side > 0)
        worst, deviation = larger(worst, larger(light, heavy)), smaller(deviation, middle)
        mean_error += error
    reach = larger(bracket.mean - bracket.least_pivot, bracket.greatest_pivot - bracket.mean)
    lightest = smaller(mass[0], mass[-1])
    return _total_bound(worst, deviation, mean_error, bracket.depth, reach, lightest)
