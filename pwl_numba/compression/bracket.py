"""The two discrete distributions between which every sample with given bins lies.

The inner one has each bin's weight on its mean, and the outer one on its two ends.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.core.floats import larger
from pwl_numba.core.jit import Floats, Ints, kernel
from pwl_numba.samples.bin_table import EXCESS, HIGH, LOW, upper_share


class Bracket(NamedTuple):
    """Bins with what `samples.bin_table.centre` says of them."""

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
