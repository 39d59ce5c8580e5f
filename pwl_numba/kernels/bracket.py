"""The two discrete distributions between which every sample with given bins lies.

The inner one has each bin's weight on its mean, and the outer one on its two ends.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.kernels.bins import EXCESS, HIGH, LOW, upper_share
from pwl_numba.kernels.floats import larger, smaller
from pwl_numba.kernels.jit import Floats, Ints, kernel
from pwl_numba.kernels.tvar_error import half_error, noise, total_bound


class Bracket(NamedTuple):
    """Bins with what `kernels.bins.centre` says of them."""

    bins: Floats
    weight: Floats  #: a contiguous copy of that column
    mass: Floats
    offset: Floats
    mean: float
    rest: float
    order: Ints  #: sorts the bins' ends, counted as minimum, maximum, minimum and so on
    depth: float  #: the most additions behind any one weight or mean
    least_pivot: float  #: of the origins that those sums were taken about
    greatest_pivot: float


@kernel
def outer(bracket: Bracket, lean: float) -> tuple[Floats, Floats]:
    """Return the outer distribution's masses, and its values less the mean.

    Each bin's mean is first moved by `lean` times its distance from the pivots, to cover its
    rounding error in a chosen direction.
    """
    bins, order = bracket.bins, bracket.order
    masses, offsets = np.empty(order.size), np.empty(order.size)
    for place in range(order.size):
        k, top = order[place] >> 1, order[place] & 1
        low, high = bins[k, LOW], bins[k, HIGH]
        reach = high - low + larger(low - bracket.least_pivot, bracket.greatest_pivot - low)
        share = upper_share(low, high, bins[k, EXCESS] + lean * reach)
        masses[place] = bracket.mass[k] * (share if top else 1 - share)
        offsets[place] = ((high if top else low) - bracket.mean) - bracket.rest
    return masses, offsets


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
        # No sample is known to need this lean. The allowance in `total_bound` covers the same sums
        # unless a tail lies far nearer to the mean than to the pivots and holds rounded bins.
        masses, offsets = outer(bracket, (2 * side - 1) * noise(bracket.depth))
        light, _, _, _ = half_error(offsets, masses, centred, y, side > 0)
        _, heavy, middle, error = half_error(bracket.offset, mass, centred, y, side > 0)
        worst, deviation = larger(worst, larger(light, heavy)), smaller(deviation, middle)
        mean_error += error
    reach = larger(bracket.mean - bracket.least_pivot, bracket.greatest_pivot - bracket.mean)
    lightest = smaller(mass[0], mass[-1])
    return total_bound(worst, deviation, mean_error, bracket.depth, reach, lightest)
