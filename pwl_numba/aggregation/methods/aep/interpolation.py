"""Spare most calls of a marginal's cdf, where a deep iteration needs it on tiny intervals."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pwl_numba.core.floats import difference
from pwl_numba.core.jit import Floats, reordering_kernel

_DEGREE = 7
_NODES = -np.cos(np.arange(_DEGREE + 1) * np.pi / _DEGREE)  # with both ends, so no jump can hide
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_LEAST_POINTS = 48  # for fewer, little would be saved
_ROUNDING = 2e-15


@functools.lru_cache(maxsize=8)
def _weights(points: bytes) -> Floats:
    """Return the weight of each node at each point."""
    x = np.frombuffer(points)
    return np.ascontiguousarray(
        (chebyshev.chebvander(2 * (x - x[0]) / np.ptp(x) - 1, _DEGREE) @ _FIT).T
    )


@reordering_kernel
def _through(values: Floats, weights: Floats) -> Floats:
    """Return ``values @ weights``, about each row's first value so that a constant stays exact."""
    out = np.empty((len(values), weights.shape[1]))
    for row in range(len(values)):
        first, own = values[row, 0], out[row]
        for j in range(own.size):
            total = 0.0
            for k in range(1, _DEGREE + 1):
                total += difference(values[row, k], first) * weights[k, j]
            own[j] = difference(total, -first)
    return out


def interpolated(table: Callable[[Floats, Any], Floats], points: Floats) -> Floats:
    """Return ``table(points, rows)`` for all rows of a monotone function.

    A row is interpolated if a polynomial follows it to the last digit, and evaluated otherwise.
    """
    if points.size < _LEAST_POINTS:
        return table(points, slice(None))
    values = table(points[0] + np.ptp(points) * (1 + _NODES) / 2, slice(None))
    with np.errstate(invalid="ignore"):
        highest = np.abs((values - values[:, :1]) @ _FIT[-2:].T).sum(axis=1)
    found = _through(np.ascontiguousarray(values), _weights(points.tobytes()))
    if (rough := ~(highest <= _ROUNDING * np.abs(values).min(axis=1))).any():
        found[rough] = table(points, rough)
    return found
