"""Each weight stays with its row."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import pwl_numba as pwl


def summarised(values, weights):
    summary = pwl.Summary()
    summary.update(values, weights)
    return pwl.compress(summary)


ZERO = pwl.PiecewiseLinear([0, 0], [0, 1])
MEANS = {
    "compress": lambda x, w: pwl.compress(x, weights=w).mean(),
    "wasserstein": lambda x, w: pwl.WassersteinCompressor().compress(x, weights=w).mean(),
    "exact": lambda x, w: pwl.PiecewiseLinear.from_sample(x, weights=w).mean(),
    "summary": lambda x, w: summarised(x, w).mean(),
    "columns": lambda x, w: pwl.TVaRCompressor().compress_columns({0: x}, weights=w)[0].mean(),
    "hermite": lambda x, w: pwl.HermiteDensity.fit(x, weights=w, degree=2, smoothing=1).loc,
}
every_function = pytest.mark.parametrize("mean", MEANS.values(), ids=MEANS)


@every_function
def test_labels_are_aligned_or_refused(mean):
    values = pd.Series({"b": 10, "a": 20})
    assert mean(values, pd.Series({"a": 9, "b": 1})) == pytest.approx(19)
    assert mean(values, [9, 1]) == pytest.approx(11)
    with pytest.raises(ValueError, match="labels .* differ"):
        mean(values, pd.Series({"a": 9, "c": 1}))
    with pytest.raises(ValueError, match="repeat labels"):
        mean(pd.Series([1, 2, 3], list("aab")), pd.Series([1, 2, 3], list("aba")))


def test_measures_and_mixtures_align_labels():
    values, weights = pd.Series({"b": 10, "a": 20}), pd.Series({"a": 9, "b": 1})
    dist = pwl.PiecewiseLinear.from_sample([10, 20], weights=[1, 9])
    assert pwl.tvar_error(dist, values, weights=weights) < 1e-14
    assert pwl.sampling_error(values, weights=weights) == pwl.sampling_error(
        [10, 20], weights=[1, 9]
    )
    parts = pd.Series({"b": ZERO + 10, "a": ZERO + 20})
    assert pwl.PiecewiseLinear.mixture(parts, weights) == dist


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=3000)
    return pd.DataFrame({"x": x, "w": 1 / (1 + x * x), "key": rng.integers(50, size=x.size)})


REARRANGED = {
    "set_index": lambda lazy: lazy.set_index("key"),
    "shuffle": lambda lazy: lazy.shuffle("key"),
    "sort": lambda lazy: lazy.sort_values("key"),
    "merge": lambda lazy: lazy.merge(
        dd.from_pandas(pd.DataFrame({"key": range(50), "rate": 1}), npartitions=3), on="key"
    ),
}


@pytest.mark.parametrize("how", REARRANGED)
@pytest.mark.parametrize("function", ["compress", "exact"])
def test_dask_after_moving_rows(frame, how, function):
    lazy = REARRANGED[how](dd.from_pandas(frame, npartitions=5))
    assert MEANS[function](lazy.x, lazy.w) == pytest.approx(np.average(frame.x, weights=frame.w))


def test_filtered_parquet_with_empty_partitions(frame, tmp_path):
    dd.from_pandas(frame.sort_values("x", ignore_index=True), npartitions=8).to_parquet(tmp_path)
    lazy, kept = dd.read_parquet(tmp_path), frame[frame.x > 2]
    lazy = lazy[lazy.x > 2]
    dist = pwl.compress(lazy.x, weights=lazy.w)
    assert dist.certificate.sample_size == len(kept)
    assert pwl.tvar_error(dist, kept.x, weights=kept.w) <= dist.certificate.achieved


def test_shuffled_rows_are_never_paired_by_position(frame):
    lazy = dd.from_pandas(frame, npartitions=5).shuffle("key")
    with pytest.raises(ValueError, match="one data frame"):
        MEANS["exact"](lazy.x, frame.w.to_numpy())


def test_arrow_and_lazy_tables():
    columns, compressor = {"a": [1.0, 2, 6], "b": [0.0, 0, 3]}, pwl.TVaRCompressor()
    assert compressor.compress_columns(pa.table(columns)) == compressor.compress_columns(columns)
    with pytest.raises(TypeError, match="collect"):
        compressor.compress_columns(pl.LazyFrame(columns))


@every_function
@pytest.mark.parametrize("how", REARRANGED)
@pytest.mark.parametrize("lengths", [None, True])
def test_arrays_from_a_shuffled_frame_are_refused(frame, mean, how, lengths):
    lazy = REARRANGED[how](dd.from_pandas(frame, npartitions=5))
    with pytest.raises(ValueError, match="pass the two columns"):
        mean(lazy.x.to_dask_array(lengths), lazy.w.to_dask_array(lengths))


@pytest.mark.parametrize("function", ["compress", "exact"])
def test_arrays_that_keep_their_order(frame, function):
    lazy, expected = dd.from_pandas(frame, npartitions=5), np.average(frame.x, weights=frame.w)
    x, w, order = lazy.x.to_dask_array(True), lazy.w.to_dask_array(True), np.argsort(frame.x.values)
    both = lazy.set_index("key").to_dask_array(True)
    for pair in ((x, w), (x[order], w[order]), (both[:, 0], both[:, 1])):
        assert MEANS[function](*pair) == pytest.approx(expected)


def test_periods_stay_with_their_losses(frame):
    lazy = dd.from_pandas(frame, npartitions=5).shuffle("w")
    expected = pwl.period_losses(frame.key, frame.x, range(50))
    assert pwl.period_losses(lazy.key, lazy.x, range(50)) == pytest.approx(expected)
    assert pwl.period_losses(frame[["key"]], frame.x[::-1], range(50)) == pytest.approx(expected)


GAPS = pa.array([1, None, 9])
ENCODINGS = {
    "plain": GAPS,
    "dictionary": GAPS.dictionary_encode(),
    "null in the dictionary": GAPS.dictionary_encode(null_encoding="encode"),
    "chunks": pa.chunked_array([GAPS[:1].dictionary_encode(), GAPS[1:].dictionary_encode()]),
    "runs": pc.run_end_encode(pa.array([4, 1, None, 9]))[1:],
    "decimal": GAPS.cast(pa.decimal128(25, 2)),
    "union": pa.UnionArray.from_sparse(pa.array([0, 0, 0], pa.int8()), [GAPS]),
    "pandas": pd.Series(pd.arrays.ArrowExtensionArray(GAPS.dictionary_encode())),
    "polars": pl.Series([1, None, 9]),
}


@pytest.mark.parametrize("column", ENCODINGS.values(), ids=ENCODINGS)
def test_a_null_is_never_a_number(column):
    with pytest.raises(ValueError, match="position 1"):
        pwl.compress(column)
    assert pwl.compress(column, nan_policy="omit").mean() == 5
    assert pwl.compress([10, 99, 0], weights=column, nan_policy="omit").mean() == pytest.approx(1)
    assert np.isnan(pwl.compress([1, 2]).cdf(column)).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="missing at position 1"):
        pwl.period_losses(column, [1, 2, 3], 9)


def test_a_null_in_a_table():
    table = pa.table({"a": ENCODINGS["chunks"], "b": [1, 2, 3]})
    assert pwl.TVaRCompressor().compress_columns(table, nan_policy="omit")["a"].mean() == 5
    assert np.isnan(ZERO.cdf(table)).sum() == 1
