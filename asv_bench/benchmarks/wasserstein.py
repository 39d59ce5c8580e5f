"""Wasserstein compression. The paper's Brazilian motor claims are replaced by stand-ins."""

import numpy as np

import pwl_numba as pwl

from .common import STANDARD, extra_memory

SAMPLES = ["stand-in total", "stand-in with zeros"]


def stand_in(name, size):
    """Simulate heavy-tailed claims; the second kind is zero four times in ten."""
    rng = np.random.default_rng(0)
    claims = rng.lognormal(8.5, 1.3, size)
    return claims if name == SAMPLES[0] else claims * (rng.random(size) < 0.6)


class _Compression:
    def prepare(self, sample, method):
        self.sample, self.compressor = sample, pwl.WassersteinCompressor(method=method)
        self.dist = self.compressor.compress(sample)

    def time_compress(self, *_):
        self.compressor.compress(self.sample)


class Table1(_Compression):
    params = SAMPLES
    param_names = ["sample"]

    def setup(self, name):
        self.prepare(stand_in(name, 363_076), "paper")

    def track_segments(self, _):
        return self.dist.mu.size

    def track_sampling_error(self, _):
        return pwl.sampling_error(self.sample)

    def track_distance(self, _):
        return pwl.wasserstein_distance(self.dist, self.sample)

    def track_discretized_distance(self, _):
        return pwl.discretized_wasserstein_distance(self.dist, self.sample)


class Figure11(_Compression):
    params = (SAMPLES, [10_000, 90_000, 180_000, 270_000, 363_076])
    param_names = ["sample", "n"]

    def setup(self, name, size):
        self.prepare(stand_in(name, size), "paper")


class Million(_Compression):
    params = (list(STANDARD), ["fast", "minimal"])
    param_names = ["sample", "method"]

    def setup(self, name, method):
        self.prepare(STANDARD[name](), method)

    def track_points(self, *_):
        return self.dist.x.size


class TenMillion(_Compression):
    def setup(self):
        self.prepare(STANDARD["pareto"](10**7), "fast")

    def track_extra_memory(self):
        return extra_memory(self.time_compress)

    track_extra_memory.unit = "bytes"


class Distance:
    def setup(self):
        self.samples = STANDARD["pareto"](), STANDARD["lognormal"]()
        self.time_two_samples()

    def time_two_samples(self):
        pwl.wasserstein_distance(*self.samples)
