"""Burr's distribution in logarithms, as SciPy's overflows for the large shapes of some fits."""

from typing import NamedTuple

import numpy as np

from pwl_numba.core.jit import Floats


def burr_log_sf(v: Floats, c: float, d: float) -> Floats:
    """Return the logarithm of the survival function at v = log(x / scale)."""
    return -d * (c * np.maximum(v, 0) + np.log1p(np.exp(-c * np.abs(v))))


class BurrLaw(NamedTuple):
    """The survival function is (1 + (x / scale)**c)**-d. The methods are named as in SciPy."""

    c: float
    d: float
    scale: float = 1.0

    def _log_sf(self, x: Floats) -> Floats:
        return burr_log_sf(np.log(np.maximum(x, 0) / self.scale), self.c, self.d)

    def _at_log_sf(self, log_sf: Floats) -> Floats:
        growth = -log_sf / self.d
        return self.scale * np.exp((growth + np.log(-np.expm1(-growth))) / self.c)

    def sf(self, x: Floats) -> Floats:
        return np.exp(self._log_sf(x))

    def cdf(self, x: Floats) -> Floats:
        return -np.expm1(self._log_sf(x))

    def pdf(self, x: Floats) -> Floats:
        log_sf = self._log_sf(x)
        hazard = self.c * self.d * -np.expm1(log_sf / self.d) / x
        return np.where(x > 0, hazard * np.exp(log_sf), 0)

    def isf(self, q: Floats) -> Floats:
        return self._at_log_sf(np.log(q))

    def ppf(self, p: Floats) -> Floats:
        return self._at_log_sf(np.log1p(-p))
