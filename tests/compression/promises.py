"""Independent checks of what a compressed distribution promises."""

import numpy as np
import pytest

import pwl_numba as pwl
from tests import naive


def check_mean(dist, sample, weights=None):
    exact = naive.Quantile.of_sample(sample, weights).mean
    error = abs(naive.Quantile(dist.x, dist.y).mean - exact)
    # A level near 1 is rounded by 1e-16, and the values beside it magnify that.
    assert error <= 2e-15 * float(np.abs(sample).max())


def check_range_and_atoms(dist, sample):
    assert sample.min() <= dist.x[0] <= dist.x[-1] <= sample.max()
    values, counts = np.unique(sample, return_counts=True)
    heavy = (counts > 0.005 * sample.size) & (sample.size >= 1000)
    for value, count in zip(values[heavy], counts[heavy], strict=True):
        assert np.ptp(dist.y[dist.x == value]) == pytest.approx(count / sample.size, abs=1e-12)


def check_tvar(dist, sample, accuracy, weights=None):
    pwl.PiecewiseLinear(dist.x, dist.y)
    check_mean(dist, sample, weights)
    assert naive.tvar_error(dist, sample, weights) <= dist.certificate.achieved <= accuracy


def check_wasserstein(dist, sample, weights=None):
    pwl.PiecewiseLinear(dist.x, dist.y)
    check_mean(dist, sample, weights)
    exact = naive.wasserstein(
        naive.Quantile.of_sample(sample, weights), naive.Quantile(dist.x, dist.y)
    )
    assert exact <= dist.certificate.achieved <= dist.certificate.requested
