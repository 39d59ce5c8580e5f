"""Samples of a few thousand values, which one kernel bins without a full sort."""

import numpy as np
import pytest

import pwl_numba as pwl
from pwl_numba.compression.tvar import fast
from pwl_numba.samples.bin_table import HIGH, LOW, WEIGHT
from pwl_numba.samples.sample import as_sample
from tests import data

LEVELS = np.array(pwl.USUAL_LEVELS)


@pytest.mark.parametrize("shape", data.SHAPES)
def test_the_bins_are_runs_of_the_sorted_sample(shape):
    sample = data.generated(shape, 7001)
    bins, ordered = fast.bins_of_short(as_sample(sample), 1e-3, LEVELS), np.sort(sample)
    stops = np.cumsum(bins.table[:, WEIGHT]).astype(int)
    starts = np.append(0, stops[:-1])
    assert stops[-1] == sample.size
    assert np.array_equal(bins.table[:, LOW], ordered[starts])
    assert np.array_equal(bins.table[:, HIGH], ordered[stops - 1])
    assert bins.means() == pytest.approx(np.add.reduceat(ordered, starts) / (stops - starts), 1e-11)


@pytest.mark.parametrize("size", [900, 5000])
def test_a_batch_gives_each_column_its_own_result(size):
    shapes = [*data.SHAPES] * 3
    table = {k: data.generated(name, size, k) for k, name in enumerate(shapes)} | {"c": [2] * size}
    for name, dist in pwl.TVaRCompressor().compress_columns(table).items():
        alone = pwl.compress(table[name])
        assert dist == alone and vars(dist.certificate) == vars(alone.certificate)
        assert pwl.tvar_error(dist, table[name]) <= dist.certificate.achieved <= 1e-3


@pytest.mark.parametrize("size", [900, 5000])
def test_ordinary_columns_need_nothing_after_the_kernel(size):
    samples = [as_sample(data.generated(name, size)) for name in ("normal", "atoms", "ties")]
    samples.append(as_sample(pwl.examples.pareto(size)))
    assert all(fast.fit_together(samples, 1e-3, LEVELS))


def test_an_atom_that_the_pilot_misses_stays_an_atom():
    sample = data.generated("normal", 10_000)
    sample[1:55] = 0.123
    assert [54, 0.123, 0.123, 0] in fast.bins_of_short(
        as_sample(sample), 1e-3, LEVELS
    ).table.tolist()
    dist = pwl.compress(sample)
    assert dist.cdf(0.123) - dist.cdf(0.123 - 1e-12) == pytest.approx(0.0054)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
@pytest.mark.parametrize("places", [[0], [77], slice(None, None, 2)])
def test_a_bad_value_is_named(bad, places):
    table = np.random.default_rng(0).random((40, 4000))
    table[33, places] = bad
    with pytest.raises(ValueError, match="column 33"):
        pwl.TVaRCompressor().compress_columns(dict(enumerate(table)))
