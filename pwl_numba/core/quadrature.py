"""Adaptive Gauss-Legendre quadrature on many intervals at once.

SciPy's adaptive rules call the integrand one point or one interval at a time, and a call to a SciPy
distribution costs as much as two thousand points do. Here each round of splitting is one call.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.core.jit import Floats

Integrand = Callable[[Floats], Floats]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: Panels are cut off centre. A step at the centre of a panel would cancel out of the comparison.
_CUT = 0.4721
_ROUNDS = 80  # enough to close in on a step to the last bit


class Panels(NamedTuple):
    """Intervals in increasing order, and the integral over each."""

    starts: Floats
    stops: Floats
    values: Floats
    error: float  #: an estimate for their total


def gauss_points(starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of each interval, along a new last axis."""
    half = (stops - starts)[..., None] / 2
    return starts[..., None] + half * (1 + _NODES), half * _WEIGHTS


def gauss(function: Integrand, starts: Floats, stops: Floats) -> Floats:
    """Integrate over each interval, with no splitting."""
    nodes, weights = gauss_points(starts, stops)
    return (function(nodes.ravel()).reshape(nodes.shape) * weights).sum(axis=-1)


def integrate(
    function: Integrand, starts: Floats, stops: Floats, rtol: float = 1e-10, most: int = 4000
) -> Panels:
    """Split intervals until each agrees with its two parts, or `most` have been split."""
    done, whole, error, size = [], None, 0.0, 0.0
    for turn in range(_ROUNDS):
        cuts = starts + _CUT * (stops - starts)
        if whole is None:
            ends = np.array([starts, starts, cuts]), np.array([stops, cuts, stops])
            whole, left, right = gauss(function, *ends)
            size = float(np.abs(left).sum() + np.abs(right).sum())
        else:
            left, right = gauss(function, np.array([starts, cuts]), np.array([cuts, stops]))
        with np.errstate(invalid="ignore"):
            change = np.abs(left + right - whole)
        again = change > rtol * (np.abs(left + right) + 1e-3 * size)
        most -= int(again.sum())
        again &= most >= 0 and turn + 1 < _ROUNDS
        error += float(change[~again].sum())
        parts = np.array([[starts, cuts], [cuts, stops], [left, right]])
        done.append(parts[..., ~again].reshape(3, -1))
        starts, stops, whole = parts[..., again].reshape(3, -1)
        if not starts.size:
            break
    starts, stops, values = np.hstack(done)
    order = np.argsort(starts, kind="stable")
    return Panels(starts[order], stops[order], values[order], error)
