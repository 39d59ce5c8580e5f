"""Evaluate ramps and bands in compiled code."""

from collections.abc import Sequence

import numpy as np

from pwl_numba.core.floats import TIE, smaller
from pwl_numba.core.jit import Floats, Integer, helper, kernel
from pwl_numba.distributions.marginals.mapped import Ramp

#: Columns of a straight piece of a function: its start, a point on it, its slope, and its top.
_START, _KNOT, _VALUE, _SLOPE, _TOP = range(5)
COLUMNS = _TOP + 1
#: A value is above a positive threshold, and not just at it on paper, from this multiple of it.
PAST = 1 + 2 * TIE


def pieces_of(ramp: Ramp) -> Floats:
    """Return a ramp's straight pieces. The first is measured from 0 if that lies on it.

    A small amount then keeps its digits.
    """
    first = min(0.0, ramp.knots[0])
    knots, values = (first, *ramp.knots), (float(ramp(first)), *ramp.values)
    return np.column_stack((knots, knots, values, ramp.slopes, (*ramp.values, np.inf)))


def banded_pieces(thresholds: Sequence[float], ramps: Sequence[Ramp]) -> Floats:
    """Return the same for a function that may jump."""
    found = pieces_of(ramps[0])
    for threshold, ramp in zip(thresholds, ramps[1:], strict=True):
        start = threshold * PAST
        later = pieces_of(ramp)
        later = later[np.searchsorted(later[:, _START], start, "right") - 1 :]
        later[0, _START] = start
        found = np.vstack((found[found[:, _START] < start], later))
    return found


@helper
def on_pieces(pieces: Floats, first: Integer, stop: int, x: float) -> float:
    """Return the value of a ramp, given which rows are its pieces."""
    k, rounding = first, TIE * abs(x)
    for later in range(first + 1, stop):
        k += x + rounding >= pieces[later, _START]
    piece = pieces[np.uint64(k)]
    past = x - piece[_KNOT]
    past = past if abs(past) > rounding else 0.0  # on paper it is at the knot
    return smaller(piece[_VALUE] + piece[_SLOPE] * past, piece[_TOP])


@kernel
def applied(pieces: Floats, totals: Floats) -> Floats:
    """Return `on_pieces` of each total."""
    result = np.empty(totals.size)
    for i in range(totals.size):
        result[i] = on_pieces(pieces, np.int64(0), len(pieces), totals[i])
    return result
