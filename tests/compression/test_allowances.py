"""For each allowance for rounding, a sample whose certificate would be false without it."""

import re

import numpy as np
import pytest

import pwl_numba as pwl
from tests import naive


def normals(*sizes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=size) for size in sizes][-1]


TVAR = {
    "residue of the mean": 1e12 + normals(2, 3, 7, 20),
    "rounding of the sweep": np.append(normals(2, 3), 1e12),
    "a reciprocal that would overflow": 1e-315 * normals(2, 3, 7),
}


@pytest.mark.parametrize("sample", TVAR.values(), ids=TVAR)
def test_tvar(sample):
    dist = pwl.compress(sample, 0.05)
    for centred in (False, True):
        assert naive.tvar_error(dist, sample, centred=centred) <= dist.certificate.achieved


def test_tvar_refuses_what_would_underflow():
    with pytest.raises(ValueError, match="floating point"):
        pwl.compress(1e-318 * normals(2, 3, 7), 0.05)


def distance(dist, sample):
    return naive.wasserstein(naive.Quantile.of_sample(sample), naive.Quantile(dist.x, dist.y))


def test_wasserstein_levels_are_rounded():
    sample = normals(2, 3)  # thirds are not floats
    dist = pwl.WassersteinCompressor(relative=1e-6).compress(sample)
    assert 0 < distance(dist, sample) <= dist.certificate.achieved


def test_wasserstein_refuses_what_would_underflow():
    with pytest.raises(ValueError, match="finer than floats"):
        pwl.WassersteinCompressor(relative=3).compress(1e-315 * normals(2))


def test_wasserstein_counts_how_far_a_summary_moved_values():
    sample, summary = np.random.default_rng(0).lognormal(size=21_000), pwl.Summary(0.5)
    summary.update(sample)
    with pytest.raises(ValueError, match="too coarse") as refusal:
        pwl.WassersteinCompressor(absolute=1e-7).compress(summary)
    offered = float(re.search(r"absolute=(\S+)\. ", str(refusal.value))[1])
    dist = pwl.WassersteinCompressor(absolute=offered).compress(summary)
    assert distance(dist, sample) <= dist.certificate.achieved
