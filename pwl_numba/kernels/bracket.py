"""The two discrete distributions between which every sample with given bins lies.

The inner one has each bin's weight on its mean, and the outer one on its two ends.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.kernels.bins import EXCESS, HIGH, LOW, upper_share
from pwl_numba.kernels.floats import larger, smaller
from pwl_numba.kernels.jit import Floats, Ints, kernel
from pwl_numba.kernels.tvar_error import half_error


class Bracket(NamedTuple):
    """Bins with what `kernels.bins.centre` says of them."""

    bins: Floats
    weight: Floats  #: a contiguous copy of that column
    mass: Floats
    offset: Floats
    mean: float
    rest: float
    order: Ints  #: sorts the bins' ends, counted as minimum, maximum, minimum and so on
    least_pivot: float  #: of the origins that the bins' means were summed about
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
def worst_errors(
    bracket: Bracket, noise: float, x: Floats, y: Floats
) -> tuple[float, float, float, float]:
    """Return what `half_error` does, for both tails of centred points and any such sample.

    Tails are lightest beside the outer distribution, and heaviest beside the inner.
    """
    light, heavy, deviation, mean_error = 0.0, 0.0, np.inf, 0.0
    for side in range(2):
        masses, offsets = outer(bracket, noise if side else -noise)
        too_light, _, _, _ = half_error(offsets, masses, x, y, side > 0)
        _, too_heavy, middle, error = half_error(bracket.offset, bracket.mass, x, y, side > 0)
        light, heavy = larger(light, too_light), larger(heavy, too_heavy)
        deviation, mean_error = smaller(deviation, middle), mean_error + error
    return light, heavy, deviation, mean_error
