"""Means of a user's function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.core import quadrature
from pwl_numba.core.jit import Floats
from pwl_numba.core.quadrature import Integrand


def vectorised(function: Callable[..., Any]) -> Integrand:
    """Accept a function written for arrays, or for one number at a time."""

    def call(points: Floats) -> Floats:
        try:
            return np.broadcast_to(np.asarray(function(points), float), points.shape)
        except (TypeError, ValueError):
            return np.array([function(point) for point in points.tolist()], float)

    return call


def integral(function: Integrand, starts: Floats, stops: Floats) -> float:
    """Return the total over the intervals, or raise if it does not settle."""
    if not starts.size:
        return 0.0
    panels = quadrature.integrate(function, starts, stops, most=20_000 + 4 * starts.size)
    if panels.error > 1e-6 * np.abs(panels.values).sum():
        raise ValueError(
            "the mean of func does not settle: it may be infinite, or func too rough; "
            "restrict the range with lb and ub"
        )
    return float(panels.values.sum())
