"""A level that equals a cumulative weight on paper finds that step."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import PiecewiseLinear

exact = PiecewiseLinear.from_sample
THOUSAND = np.arange(1.0, 1001)


def test_round_weights():
    assert PiecewiseLinear.mixture([exact([0]), exact([100])], [9, 1]).value_at_risk(0.9) == 0
    for weights in ([0.7, 0.2, 0.1], [7, 2, 1]):
        assert exact([0, 100, 200], weights=weights).value_at_risk(0.9) == 100
        assert pwl.compress([0, 100, 200], 1e-6, weights=weights).value_at_risk(0.9) == 100


def test_every_step_of_a_thousand():
    dist = exact(THOUSAND)
    assert np.array_equal(dist.isf(dist.sf(THOUSAND)), THOUSAND)
    assert np.array_equal(dist.ppf(dist.cdf(THOUSAND)), THOUSAND)
    assert np.array_equal((-dist).ppf(THOUSAND / 1000), -THOUSAND[::-1])
    assert dist.interval(0.95) == (25, 975) and (-dist).ppf(0.1) == -901


def test_a_level_truly_past_a_step_leaves_it():
    assert exact(THOUSAND).ppf(0.9 + 1e-12) == 901
    assert exact([0, 1, 2], weights=[1, 1e-15, 1e-15]).isf(1.5e-15) == 1


@pytest.mark.parametrize("count", [3, 7, 1000])
def test_shards_mixed_by_size(count):
    shards = np.array_split(np.random.default_rng(0).permutation(THOUSAND), count)
    dist = PiecewiseLinear.mixture(map(exact, shards), [shard.size for shard in shards])
    assert np.array_equal(dist.value_at_risk(THOUSAND / 1000), THOUSAND)


def test_summed_levels_are_accepted():
    dist = PiecewiseLinear(range(11), np.r_[0, np.cumsum([0.1] * 10)])
    assert dist.y[-1] == 1 and dist.mean() == pytest.approx(5)


def test_a_million_fractional_weights():
    values = np.repeat(np.arange(10.0), 100_000)
    dist = pwl.compress(values, weights=np.full(values.size, 0.1))
    assert np.array_equal(dist.value_at_risk(np.arange(1, 11) / 10), np.arange(10))


@settings(max_examples=30)
@given(
    st.dictionaries(st.integers(-50, 50), st.integers(1, 30), min_size=2, max_size=12),
    st.sampled_from([1, 0.1, 1 / 3, 1e-7]),
    st.integers(2, 5),
)
def test_weights_repetition_shards_and_dask_agree(counts, unit, pieces):
    values, repeats = np.array(sorted(counts.items())).T
    repeated = np.random.default_rng(0).permutation(np.repeat(values, repeats))
    shards = [shard for shard in np.array_split(repeated, pieces) if shard.size]
    summary = pwl.Summary(1e-10)
    for shard in shards:
        summary.update(shard, np.full(shard.size, unit))
    lazy = da.from_array(values, chunks=pieces), da.from_array(unit * repeats, chunks=3)
    levels = np.cumsum(repeats) / repeats.sum()
    for dist in (
        exact(repeated),
        exact(values, weights=unit * repeats),
        exact(lazy[0], weights=lazy[1]),
        PiecewiseLinear.mixture(map(exact, shards), [unit * shard.size for shard in shards]),
        pwl.compress(summary, 1e-9),
        pwl.compress(lazy[0], 1e-9, weights=lazy[1]),
    ):
        assert dist.cdf(values + 0.5) == pytest.approx(levels, rel=1e-14)
        for found in (dist.value_at_risk(levels), dist.isf(1 - levels)):
            assert found == pytest.approx(values, abs=1e-5)
