"""Prove a TVaR error bound from bins."""

import math

import numpy as np

from pwl_numba.compression.bins import Bins
from pwl_numba.distributions.distances import TailErrors, tail_errors
from pwl_numba.kernels import bins as kernels
from pwl_numba.kernels.floats import ROUNDOFF
from pwl_numba.kernels.jit import Floats


def _noise(depth: float) -> float:
    return 2 * (depth + 16) * ROUNDOFF


def total_bound(errors: TailErrors, depth: float, reach: float, lightest: float) -> float:
    """Add to measured errors all that rounding can hide; docs/guarantee.md derives the terms.

    `depth` is the longest plain sum behind the steps, `reach` the distance from the mean to its
    origin, and `lightest` the smaller of the two end masses.
    """
    if not (errors.deviation > 0 and lightest > 0):
        return math.inf
    worst = max(errors.light, errors.heavy) + abs(errors.mean_error) / (2 * errors.deviation)
    rounding = 4 * _noise(depth) * (5 + reach / errors.deviation)
    underflow = 1e-320 / lightest / errors.deviation
    return worst + (1 + worst) * (rounding + underflow)


class Bracket:
    """Two discrete distributions between which every sample with the given bins lies.

    The inner one has each bin's weight on its mean, and the outer one on its two ends.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        ends = bins.table[:, kernels.LOW : kernels.HIGH + 1].ravel()
        overlap = (ends[1:] < ends[:-1]).any()
        self._order = np.argsort(ends, kind="stable") if overlap else slice(None)
        ends = ends[self._order]
        self.lowest, self.highest = float(ends[0]), float(ends[-1])
        self.outer_offset = (ends - bins.mean) - bins.rest

    def outer_mass(self, lean: float = 0.0) -> Floats:
        """Return the outer masses, with rounding errors pushed down (-1) or up (1)."""
        bins = self.bins
        masses = kernels.extreme_masses(
            bins.table, bins.mass, lean * _noise(bins.depth), bins.pivots
        )
        return masses[self._order]

    def is_exact_at(self, levels: Floats) -> bool:
        """Tell whether the bins determine TVaR at the levels."""
        outer = np.interp(levels, *kernels.integrate(self.outer_mass(), self.outer_offset))
        return bool(np.all(outer <= np.interp(levels, *self.bins.curve) * (1 + 1e-12)))

    def bound(self, x: Floats, y: Floats) -> float:
        """Return an upper bound on the relative TVaR error of the points, over all levels."""
        bins = self.bins
        centred = (x - bins.mean) - bins.rest
        inner = outer = tail_errors(bins.offset, (bins.mass, bins.mass), centred, y)
        if (bins.low < bins.high).any():
            outer = tail_errors(
                self.outer_offset, (self.outer_mass(-1), self.outer_mass(1)), centred, y
            )
        reach = max(abs(bins.mean - pivot) for pivot in bins.pivots)
        lightest = float(min(bins.mass[0], bins.mass[-1]))
        return total_bound(inner._replace(light=outer.light), bins.depth, reach, lightest)
