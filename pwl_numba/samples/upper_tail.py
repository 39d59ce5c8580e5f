"""Set a sample's largest values aside, so that a second look at them need not read the rest."""

from typing import NamedTuple

import numpy as np

from pwl_numba.core.floats import to_bits
from pwl_numba.core.jit import Floats, Ints, frozen, helper, stage
from pwl_numba.samples.sample import Sample

#: The largest share of a sample that is worth setting aside.
MOST_SHARE = 1 / 8
_BLOCK = 56  # values that are marked at once, in the bits of one integer
#: The most values that `add_to_tail` takes at once, and the room that it needs for their marks.
STRETCH, MARKS = 16 * _BLOCK, 16 + 1
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_GROUP = 6  # marked values that are copied between two branches; few blocks have more


class UpperTail(NamedTuple):
    """The values above a threshold, in their order in the sample, with their weights."""

    threshold: float
    values: Floats
    weights: Floats
    filled: Ints  #: one entry: how many values there are, or -1 if they are not being kept

    @classmethod
    def empty(cls, threshold: float, size: int, is_weighted: bool) -> "UpperTail":
        """Make room for the tail of `size` values. With an infinite threshold none is kept."""
        room = int(MOST_SHARE * size) + 2 * STRETCH if threshold < np.inf else 0
        filled = np.array([0 if room else -1], np.int64)
        return cls(threshold, np.empty(room), np.empty(room * is_weighted), filled)

    def holding(self, least: float) -> Sample | None:
        """Return the tail as a sample, if it has all the values from `least` up."""
        count = self.filled[0]
        if count < 0 or least <= self.threshold:
            return None
        return Sample(frozen(self.values[:count]), frozen(self.weights[:count]))


@stage
def _marks(x: Floats, start: int, length: int, threshold: float) -> int:
    """Return an integer whose bit k says whether ``x[start + k]`` is above the threshold."""
    marks = 0
    for k in range(length):
        marks |= int(x[np.uint64(start + k)] > threshold) << k
    return marks


@helper
def _lowest_bit(marks: int) -> int:
    """Return the place of the lowest bit that is set, read off a float's exponent; 0 if none is."""
    lowest = (marks & -marks) | (marks == 0)
    return (to_bits(np.float64(lowest)) >> _MANTISSA_BITS) - _EXPONENT_BIAS


@helper
def add_to_tail(tail: UpperTail, x: Floats, weights: Floats, marked: Ints) -> None:
    """Add those values that are above the threshold, or give the tail up if they do not fit.

    A branch for each value would often be mispredicted. So the values are first marked, which
    vectorises. The marked ones are copied in groups, and a copy too many is simply not counted.
    `marked` is room to work in.
    """
    count, kept, kept_weights = tail.filled[0], tail.values, tail.weights
    if count < 0 or count + x.size >= kept.size:
        tail.filled[0] = -1
        return
    blocks = x.size // _BLOCK
    for block in range(blocks):
        marked[block] = _marks(x, block * _BLOCK, _BLOCK, tail.threshold)
    marked[blocks] = _marks(x, blocks * _BLOCK, x.size % _BLOCK, tail.threshold)
    for block in range(blocks + 1):
        marks = marked[block]
        while marks:
            for _ in range(_GROUP):
                place = np.uint64(block * _BLOCK + _lowest_bit(marks))
                kept[np.uint64(count)] = x[place]
                if weights.size:
                    kept_weights[np.uint64(count)] = weights[place]
                count += marks != 0
                marks &= marks - 1
    tail.filled[0] = count
