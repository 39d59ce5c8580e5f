import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import examples
from tests import data
from tests.compression.promises import check_range_and_atoms, check_tvar, check_wasserstein
from tests.compression.tvar.test_tvar import own_methods


def summarised(chunks, accuracy=1e-3):
    summary = pwl.Summary(accuracy)
    for chunk in chunks:
        summary.update(chunk)
    return summary


def check(summary, sample):
    dist = pwl.compress(summary)
    assert pwl.tvar_error(dist, sample) <= dist.certificate.achieved <= 1e-3
    assert dist.certificate.sample_size == sample.size
    assert sample.min() <= dist.x[0] <= dist.x[-1] <= sample.max()
    assert dist.x.size <= 1.5 * pwl.compress(sample).x.size + 2
    return dist


@pytest.mark.parametrize("shape", data.SHAPES)
@pytest.mark.parametrize("ordered", [False, True])
def test_streams(shape, ordered):
    sample = data.generated(shape, 400_000)
    dist = check(summarised(np.split(np.sort(sample) if ordered else sample, 25)), sample)
    assert dist.mean() == pytest.approx(sample.mean(), rel=0, abs=1e-14 * np.abs(sample).max())


def test_shards_of_any_place_and_scale_merge_in_any_order():
    rng = np.random.default_rng(0)
    shards = [
        rng.normal(0, 5) + rng.lognormal(0, 1.5) * rng.gamma(2, size=rng.integers(12_000))
        for _ in range(200)
    ]
    parts = [pickle.loads(pickle.dumps(summarised([shard]))) for shard in shards]
    while len(parts) > 1:
        first, second = (parts.pop(rng.integers(len(parts))) for _ in range(2))
        size = second.size
        first.merge(second)
        assert second.size == size
        parts.append(first)
    check(parts[0], np.concatenate(shards))


def test_a_drifting_stream_stays_small():
    chunk = examples.lognormal(20_000)
    summary = summarised(chunk * 1.02**k + k for k in range(300))
    assert len(pickle.dumps(summary)) < 500_000
    assert pwl.compress(summary).certificate.achieved <= 1e-3


@own_methods
def test_atoms_survive(method):
    sample = examples.treaty(600_000)
    check_range_and_atoms(pwl.compress(summarised(np.split(sample, 30)), method=method), sample)


@own_methods
@given(data.weighted_samples, st.integers(1, 5))
def test_weighted_chunks_against_exact_arithmetic(method, pair, count):
    summary = pwl.Summary(0.05)
    for chunk, weights in np.array_split(pair, count, axis=1):
        summary.update(chunk, weights)
    check_tvar(pwl.compress(summary, 0.05, method=method), pair[0], 0.05, pair[1])
    bound = 0.05 * np.ptp(pair[0]) + 1e-3
    check_wasserstein(
        pwl.WassersteinCompressor(absolute=bound, method=method).compress(summary), *pair
    )


def test_coarse_bins_against_exact_arithmetic():
    sample = data.generated("gaps", 30_000)
    summary = summarised(np.split(sample, 3), 0.2)
    check_tvar(pwl.compress(summary, 0.02), sample, 0.02)
    check_wasserstein(pwl.WassersteinCompressor(absolute=0.3).compress(summary), sample)


def test_too_coarse_says_what_it_can_certify():
    sample = examples.lognormal(100_000)
    summary = summarised(np.split(sample, 4), 0.05)
    with pytest.raises(ValueError, match="too coarse") as caught:
        pwl.compress(summary, 1e-6)
    accuracy = float(str(caught.value).split("certify ")[1].split(". ")[0])
    assert pwl.tvar_error(pwl.compress(summary, accuracy), sample) <= accuracy
    with pytest.raises(ValueError, match="too coarse") as caught:
        pwl.WassersteinCompressor().compress(summary)
    bound = float(str(caught.value).split("absolute=")[1].split(". ")[0])
    assert (
        pwl.wasserstein_distance(
            pwl.WassersteinCompressor(absolute=bound).compress(summary), sample
        )
        <= bound
    )


def test_a_failed_update_loses_nothing():
    summary = summarised([[1, 2, 6], []])
    with pytest.raises(ValueError, match="position 1"):
        summary.update([5, np.nan])
    summary.update([np.nan], nan_policy="omit")
    summary.update([9], weights=[0])
    summary.merge(summary)
    assert summary.size == 6 and pwl.compress(summary, quantiles=[0.5]).mean() == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "paper"}, "whole sample"),
        ({"weights": [1]}, "update"),
        ({"quantiles": [0.30001]}, "exactly"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pwl.compress(summarised([examples.lognormal(50_000)]), **options)
    with pytest.raises(ValueError, match="empty"):
        pwl.compress(pwl.Summary())


@pytest.mark.parametrize("compressor", [pwl.TVaRCompressor(), pwl.WassersteinCompressor()])
def test_columns(compressor):
    array = np.random.default_rng(0).lognormal(size=(9000, 5))
    expected = [compressor.compress(column) for column in array.T]
    named = dict(zip("abcde", array.T, strict=True))
    assert compressor.compress_columns(array) == dict(enumerate(expected))
    for table in (named, pd.DataFrame(named), pl.DataFrame(named)):
        assert compressor.compress_columns(table) == dict(zip("abcde", expected, strict=True))
    with pytest.raises(ValueError, match="column 'b'.*NaN"):
        compressor.compress_columns({"a": [1], "b": [np.nan]})
    with pytest.raises(ValueError, match="more than one column"):
        compressor.compress_columns(pd.DataFrame([[1, 2]], columns=["a", "a"]))
    with pytest.raises(ValueError, match="two-dimensional"):
        compressor.compress_columns([1, 2])
