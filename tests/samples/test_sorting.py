import numpy as np
import pytest

from pwl_numba.compression.bins import BinnedSample
from pwl_numba.core import threads
from pwl_numba.samples import sorting
from pwl_numba.samples.sample import as_sample
from tests import data


@pytest.mark.parametrize("shape", data.SHAPES)
def test_sort_is_a_stable_sort(shape):
    values = data.generated(shape, 60_000)
    sample = as_sample(values, np.arange(1, values.size + 1))
    order, result = np.argsort(values, kind="stable"), sorting.sort(sample)
    assert np.array_equal(result.values, values[order])
    assert np.array_equal(result.weights, sample.weights[order])


@pytest.fixture(params=[1000, 1 << 15, np.inf])
def any_processor(request, monkeypatch):
    monkeypatch.setattr(sorting, "_numpy_limit", lambda: request.param)


@pytest.mark.parametrize("size", [3000, 140_000])
def test_sort_without_weights(size, any_processor):
    for shape in data.SHAPES:
        values = data.generated(shape, size)
        assert np.array_equal(sorting.sort(as_sample(values)).values, np.sort(values))
        for bad in (np.nan, -np.nan, -np.inf, 1e300):
            values[7] = bad
            with pytest.raises(ValueError, match="position 7"):
                sorting.sort(as_sample(values, screen=False))


def test_sort_across_chunks_and_all_exponents(any_processor):
    rng = np.random.default_rng(0)
    values = rng.choice([-1.0, 0.0, 1.0], 900_000) * 10 ** rng.uniform(-320, 289, 900_000)
    assert np.array_equal(sorting.sort(as_sample(values)).values, np.sort(values))


@pytest.mark.parametrize("shape", data.SHAPES)
def test_bins_describe_consecutive_runs_of_the_sorted_sample(shape):
    values = data.generated(shape, 20_000)
    binned = BinnedSample(as_sample(values), 5)
    for bins in (binned.bins, binned.opened(np.arange(len(binned.bins.table)) % 3 == 0)):
        runs = np.split(np.sort(values), np.cumsum(bins.weight).astype(int)[:-1])
        assert bins.low.tolist() == [run[0] for run in runs]
        assert bins.high.tolist() == [run[-1] for run in runs]
        expected = [run.mean() for run in runs]
        np.testing.assert_allclose(bins.means(), expected, 1e-12, 1e-12 * np.median(abs(values)))


def test_parallel_map_nests_keeps_order_and_passes_errors_on():
    nested = threads.parallel_map(lambda k: sum(threads.parallel_map(abs, range(k))), range(20))
    assert nested == [k * (k - 1) // 2 for k in range(20)]
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda k: 1 / k, range(-50, 50))
