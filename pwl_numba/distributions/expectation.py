"""Means of a user's function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.core import quadrature
from pwl_numba.core.jit import Floats
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.marginals.base import Marginal

_LEVELS = 0.5 * 0.1 ** np.array([*np.arange(0, 20, 0.5), 25, 32, 45, 70, 100])
_UNSETTLED = (
    "the mean of func does not settle: it may be infinite, or func too rough; restrict the range "
    "with lb and ub"
)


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
        raise ValueError(_UNSETTLED)
    return float(panels.values.sum())


def model_integral(
    risk: Marginal, function: Integrand, low: float, high: float
) -> tuple[float, float]:
    """Return the integral of a function over [low, high], and that interval's probability.

    The atoms are added up, and the rest is integrated over the levels of each half.
    """
    atoms = risk.atoms.take((risk.atoms.values >= low) & (risk.atoms.values <= high))
    total, mass = math.fsum(atoms.mass * function(atoms.values)) if atoms.mass.size else 0.0, 0.0
    if risk.is_discrete:
        return total, math.fsum(atoms.mass)
    ends = np.clip([np.nextafter(low, -np.inf), high], -1e300, 1e300)
    for upper in (False, True):
        start, stop = np.minimum(risk.tail(ends, upper), 0.5)[:: -1 if upper else 1]
        mass += stop - start
        first = atoms.above if upper else atoms.below
        marks = np.concatenate((_LEVELS, risk.tail(risk.breaks, upper), first, first + atoms.mass))
        cuts = np.unique(np.clip(marks, max(start, _LEVELS[-1]), max(stop, _LEVELS[-1])))
        starts, stops = cuts[:-1], cuts[1:]
        smooth = ~np.isin(risk.quantile(np.sqrt(starts) * np.sqrt(stops), upper), atoms.values)

        def integrand(log_q: Floats, upper: bool = upper) -> Floats:
            with np.errstate(over="ignore", invalid="ignore"):
                return function(risk.quantile(np.exp(log_q), upper)) * np.exp(log_q)

        half = integral(integrand, np.log(starts[smooth]), np.log(stops[smooth]))
        if start < _LEVELS[-1] < stop:  # the last decades must be dying away
            near, far = np.abs(integrand(np.log(_LEVELS[-2:])))
            if not far <= 1e-9 * max(abs(half), near):
                raise ValueError(_UNSETTLED)
        total += half
    return total, mass
