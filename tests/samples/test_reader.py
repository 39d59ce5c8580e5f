"""Every way of giving a table finds the same lines, and keeps each row together."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.samples.subtotals import subtotals

LINES = ["fire", "storm"]


@pytest.fixture(scope="module")
def frame():
    rows = -np.log1p(-copulas.Gumbel(2).rvs(3000, random_state=0))
    return pd.DataFrame(rows * [10, 30], columns=LINES)


def stored(frame, path, **options):
    frame.to_parquet(path, **options)
    return path


WAYS = {
    "pandas": lambda frame, _: frame,
    "mapping": lambda frame, _: frame.to_dict("list"),
    "Arrow": lambda frame, _: pa.table(frame),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "Dask": lambda frame, _: dd.from_pandas(frame, 3),
    "Dask columns": lambda frame, _: dict(dd.from_pandas(frame, 3).items()),
    "path": lambda frame, folder: stored(frame, folder / "a.parquet"),
    "pattern": lambda frame, folder: str(stored(frame, folder / "a.parquet").parent / "*.parquet"),
}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def check_shares(joint, frame, weights=None):
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    order = np.argsort(-frame[LINES].sum(axis=1).to_numpy())
    tail, above = 0.1 * weights.sum(), np.cumsum(weights[order]) - weights[order]
    truth = np.clip(tail - above, 0, weights[order]) @ frame[LINES].to_numpy()[order] / tail
    found = joint.allocate(0.9)
    assert joint.names == tuple(LINES) and np.all(np.abs(found.shares - truth) <= found.errors)


@every_way
def test_columns_that_are_not_losses(way, frame, tmp_path):
    others = {
        "Year": np.arange(3000) + 1.0,
        "event_id": 7,
        "Exposure": 0.5,
        "region": "north",
        "booked": pd.Timestamp("2020-01-01"),
    }
    table = way(frame.assign(**others), tmp_path)
    with pytest.warns(pwl.InputWarning, match=".*".join(others)):
        check_shares(pwl.compress_joint(table), frame)
    with pytest.warns(pwl.InputWarning, match="left out 'Year'"):
        assert copulas.fit(table, "Gumbel") == copulas.fit(frame, "Gumbel")


@every_way
def test_a_result_for_each_column_keeps_an_identifier(way, frame, tmp_path):
    table = way(frame.assign(sim=np.arange(3000)), tmp_path)
    with pytest.warns(pwl.InputWarning, match="includes 'sim'"):
        assert list(pwl.TVaRCompressor().compress_columns(table)) == [*LINES, "sim"]
    with pytest.warns(pwl.InputWarning, match="includes 'sim'"):
        assert np.shape(copulas.kendall_matrix(table)) == (3, 3)


@every_way
def test_lines_with_doubtful_names_and_weights_by_name(way, frame, tmp_path):
    named = frame.set_axis(["Index", "prior year"], axis=1).round({"prior year": 0})
    table = way(named.assign(weight=1 + np.arange(3000) % 3), tmp_path)
    assert pwl.compress_joint(table, weights="weight").names == tuple(named)
    results = pwl.TVaRCompressor().compress_columns(table, weights="weight")
    assert list(results) == list(named)
    assert results["Index"].mean() == approx(np.average(frame.fire, weights=1 + frame.index % 3))


@every_way
def test_refusals_and_doubts(way, frame, tmp_path):
    with pytest.raises(TypeError, match="column 'motor' has text"):
        pwl.compress_joint(way(frame.assign(motor="1,200"), tmp_path))
    with pytest.raises(ValueError, match="no column of losses"):
        pwl.compress_joint(way(pd.DataFrame({"year": range(9)}), tmp_path))
    curve = way(pd.DataFrame({"return_period": [100, 10, 5], "loss": [9, 2, 1]}), tmp_path)
    for call in (pwl.compress_joint, pwl.TVaRCompressor().compress_columns):
        with pytest.raises(ValueError, match="exceedance curve"):
            call(curve)
    with pytest.warns(pwl.InputWarning, match="'all' is the sum of 'fire', 'storm'"):
        pwl.compress_joint(way(frame.assign(all=frame.sum(axis=1)).round(2), tmp_path))


@every_way
def test_var_is_kept_for_the_total_the_lines_and_the_groups(way, frame, tmp_path):
    joint = pwl.compress_joint(way(frame, tmp_path), groups={"g": LINES}, quantile_accuracy=0.01)
    totals = frame.sum(axis=1)
    for dist, values in (
        (joint.total, totals),
        (joint.groups["g"], totals),
        (joint.lines["fire"], frame.fire),
    ):
        assert dist.value_at_risk(0.995) == approx(np.sort(values)[2984], rel=1e-3)
        assert pwl.quantile_error(dist, values) <= 0.01
    assert pwl.compress_joint(frame, quantiles=[0.9]).lines["storm"].certificate.exact_levels == (
        0.9,
    )


def test_partition_keys_and_stored_indexes_are_not_lines(frame, tmp_path):
    folder = stored(frame.assign(batch=frame.index % 3 + 100), tmp_path, partition_cols=["batch"])
    check_shares(pwl.compress_joint(folder), frame)
    check_shares(pwl.compress_joint(folder, weights="batch"), frame, frame.index % 3 + 100)
    assert list(pwl.WassersteinCompressor().compress_columns(folder)) == LINES
    for read in (pd.read_parquet, pq.read_table, dd.read_parquet):
        with pytest.warns(pwl.InputWarning, match="'batch', a category"):
            check_shares(pwl.compress_joint(read(folder)), frame)
    mixed = frame.sample(frac=1, random_state=0)
    for table in (
        pa.table(mixed),
        pa.table(mixed.rename_axis("run")),
        pl.from_arrow(pa.table(mixed)),
    ):
        check_shares(pwl.compress_joint(table), frame)
        assert list(pwl.TVaRCompressor().compress_columns(table)) == LINES
        assert copulas.kendall_matrix(table).labels == tuple(LINES)


def test_the_files_of_a_folder(frame, tmp_path):
    parts = frame[:1000].round().astype(int), frame[1000:1000], frame[1000:][LINES[::-1]]
    for k, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{k}.parquet", index=False, row_group_size=300)
    check_shares(pwl.compress_joint(tmp_path), pd.concat(parts))
    frame.assign(motor=1.5).to_parquet(tmp_path / "9.parquet")
    with pytest.raises(ValueError, match="only some have 'motor'"):
        pwl.compress_joint(tmp_path)
    with pytest.raises(FileNotFoundError):
        pwl.compress_joint(tmp_path / "absent")


def shuffled(frame, how):
    lazy = dd.from_pandas(frame.assign(key=frame.index % 13, w=1.0 + (frame.fire > 9)), 6)
    if how == "merge":
        lazy = lazy.merge(
            dd.from_pandas(pd.DataFrame({"key": range(13)}), 3), on="key", broadcast=False
        )
    return (
        lazy.shuffle("key")
        if how == "shuffle"
        else lazy.set_index("key")
        if how == "index"
        else lazy
    )


@pytest.mark.parametrize("how", ["merge", "shuffle", "index"])
def test_the_rows_of_a_shuffled_frame_stay_together(frame, how):
    lazy, weights = shuffled(frame, how), 1.0 + (frame.fire > 9)
    assert copulas.kendall_matrix(lazy[LINES]) == approx(copulas.kendall_matrix(frame).to_numpy())
    assert copulas.fit(lazy[LINES], "Gumbel").theta == approx(copulas.fit(frame, "Gumbel").theta)
    check_shares(pwl.compress_joint(lazy[LINES], weights=lazy.w), frame, weights)
    whole = pwl.compress_joint(lazy[LINES].to_dask_array()).allocate(0.9)
    assert whole.shares == approx(pwl.compress_joint(frame).allocate(0.9).shares, rel=2e-3)
    arrays = {name: lazy[name].to_dask_array(lengths=True) for name in LINES}
    for call in (
        lambda: pwl.compress_joint({name: lazy[name] for name in LINES}),
        lambda: copulas.kendall_matrix(arrays),
        lambda: pwl.compress_joint(da.stack(list(arrays.values()), axis=1)),
        lambda: pwl.compress_joint(
            lazy[LINES].to_dask_array(True), weights=lazy.w.to_dask_array(True)
        ),
    ):
        with pytest.raises(ValueError, match="Dask shuffles"):
            call()


@pytest.mark.parametrize(
    "change",
    [
        lambda part: part.assign(storm=np.random.default_rng().random(len(part))),
        lambda part: part.assign(storm=np.random.default_rng().permutation(part.storm.to_numpy())),
    ],
)
def test_a_table_that_changes_between_passes(frame, change):
    with pytest.raises(ValueError, match="table changed"):
        pwl.compress_joint(dd.from_pandas(frame, 3).map_partitions(change))


def test_no_column_of_a_lazy_frame_is_gathered(frame, monkeypatch):
    reads = []
    lazy = dd.from_pandas(frame, 3).map_partitions(lambda p: reads.append(1) or p, meta=frame[:0])
    monkeypatch.setattr(dd.Series, "__array__", None)
    with dask.config.set(scheduler="synchronous"):
        results = pwl.TVaRCompressor().compress_columns(lazy)
    assert len(reads) == 3 and [d.mean() for d in results.values()] == approx(list(frame.mean()))


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        (lambda a, b, c: [a + b + c], {3: [0, 1, 2]}),
        (lambda a, b, c: [a + c, a + b + c], {3: [0, 2], 4: [0, 1, 2]}),
        (lambda a, b, c: [0.1 * a, 1.1 * a + b], {4: [0, 1, 3]}),
        (lambda a, b, c: [(0.3 * a).round(2), (0.7 * a).round(2)], {0: [3, 4]}),
        (lambda a, b, c: [(a + b).round()], {3: [0, 1]}),
        (lambda a, b, c: [a - 500, 0 * a + 500], {0: [3, 4]}),
        (lambda a, b, c: [a, 2 * b, -c, 0.3 * a, 0 * a], {}),
        (lambda a, b, c: [0 * a + 1, 0 * a + 2, 0 * a + 3], {}),
        (lambda a, b, c: [np.minimum(a, 100), np.maximum(a - 150, 0)], {}),
    ],
)
def test_a_column_that_is_the_sum_of_others(more, expected):
    columns = list(np.random.default_rng(0).lognormal(5, 1, (3, 500)))
    rows = np.column_stack([*columns, *more(*columns)])
    found = dict(subtotals(list(range(rows.shape[1])), rows))
    assert found == expected


@every_way
def test_a_line_that_starts_with_zeros_is_no_identifier(way, frame, tmp_path):
    table = way(frame.assign(cat_scenario=frame.fire**2 * (frame.index > 500)), tmp_path)
    assert pwl.compress_joint(table).names == (*LINES, "cat_scenario")


def test_the_year_of_a_pivot_table():
    events = pd.DataFrame({"Year": [1, 1, 2, 2], "LOB": list("abab"), "Loss": [1.5, 2, 3, 7]})
    table = events.pivot_table(index="Year", columns="LOB", values=["Loss"]).reset_index()
    with pytest.warns(pwl.InputWarning, match="Year"):
        assert pwl.compress_joint(table).total.mean() == 6.75
