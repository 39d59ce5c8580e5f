"""Hermite densities."""

import numpy as np

import pwl_numba as pwl

from .common import constraint_2, extra_memory


class Hermite:
    def setup(self):
        rng = np.random.default_rng(0)
        self.large, self.small = rng.normal(size=10**6), rng.standard_t(8, 500)
        self.density = self.time_constrained_fit()

    def time_large_fit(self):
        pwl.HermiteDensity.fit(self.large, smoothing=0.01, nonnegative=False)

    def time_constrained_fit(self):
        return pwl.HermiteDensity.fit(self.small, constraints=constraint_2())

    def time_cdf(self):
        self.density.cdf(self.large)

    def track_extra_memory(self):
        return extra_memory(self.time_large_fit)

    track_extra_memory.unit = "bytes"
