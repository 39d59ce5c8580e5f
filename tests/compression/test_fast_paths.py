"""Tables stored by rows, and weighted samples, get the same guarantees without a sort."""

import numpy as np
import pytest
from pytest import approx

import pwl_numba as pwl
from pwl_numba.samples import sorting
from tests import data


@pytest.mark.parametrize("weights", [None, 0.1 + np.arange(50_001) % 7, np.arange(50_001) % 3])
def test_a_table_by_rows_gives_the_same_bits_as_its_columns(weights):
    shapes = [name for name in data.SHAPES if name != "outlier"] + ["normal"] * 4
    table = np.column_stack([data.generated(name, 50_001, k) for k, name in enumerate(shapes)])
    compressor = pwl.TVaRCompressor(quantiles=[0.9])
    for k, dist in compressor.compress_columns(table, weights=weights).items():
        alone = compressor.compress(table[:, k], weights=weights)
        assert dist == alone and dist.certificate == alone.certificate
    for row in (0, 49_998):  # the first is in the pilot sample
        spoiled = table.copy()
        spoiled[row, 17] = np.nan
        with pytest.raises(ValueError, match=f"column 17: .* NaN .* position {row}"):
            compressor.compress_columns(spoiled, weights=weights)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("shape", ["normal", "atoms", "uniform", "offset"])
def test_weighted_wasserstein_needs_no_sort(shape, whole, monkeypatch):
    sample, rng = data.generated(shape, 200_000), np.random.default_rng(0)
    weights = rng.integers(1, 4, sample.size) if whole else rng.lognormal(0, 1, sample.size) * 1e9
    with monkeypatch.context() as patch:
        patch.setattr(sorting, "sort", None)
        dist = pwl.WassersteinCompressor(relative=0.5).compress(sample, weights=weights)
    proof, exact = dist.certificate, pwl.PiecewiseLinear.from_sample(sample, weights=weights)
    assert pwl.wasserstein_distance(dist, exact) <= proof.achieved <= proof.requested
    assert 0.99 < proof.requested / (0.5 * pwl.sampling_error(sample, weights=weights)) <= 1
    assert dist.mean() == approx(exact.mean(), rel=1e-13, abs=1e-13)
    if shape == "atoms":
        assert dist.cdf(0) == approx(exact.cdf(0), rel=1e-11)
