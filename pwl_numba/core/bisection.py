"""Find to the last bit where a monotone condition starts to hold, for many points at once."""

from collections.abc import Callable

import numpy as np

from pwl_numba.core.jit import Flags, Floats

_SIGN = np.uint64(1 << 63)
_POINTS = 2000  # a call to a SciPy distribution costs as much as so many points do


def _rank(x: Floats) -> np.ndarray:
    """Return the place of each float in their increasing order."""
    bits = (np.array(x, float) + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _value(rank: np.ndarray) -> Floats:
    return np.where(rank >= _SIGN, rank ^ _SIGN, ~rank).view(float) + 0.0


def first_true(holds: Callable[[Floats], Flags], low: Floats, high: Floats) -> Floats:
    """Return the least float from `low` to `high` at which a condition holds; else `high`.

    The condition gets an array with a column for each interval, and several rows if there are few.
    """
    before, last = _rank(low) - np.uint64(1), _rank(np.maximum(high, low))
    parts = int(np.clip(_POINTS // max(last.size, 1), 2, 64))
    shares, columns = np.arange(parts + 1, dtype=np.uint64)[:, None], np.arange(last.size)
    while (last - before > 1).any():
        step = np.maximum((last - before) // np.uint64(parts), np.uint64(1))
        cuts = before + np.minimum(step * shares, last - before)
        cuts[-1] = last
        k = np.argmax(np.vstack((holds(_value(cuts[1:-1])), np.ones(last.size, bool))), axis=0)
        before, last = np.minimum(cuts[k, columns], last - np.uint64(1)), cuts[k + 1, columns]
    return _value(last)
