"""Tables stored by rows, and weighted samples, get the same guarantees without a sort."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pwl_numba as pwl
from pwl_numba.compression.wasserstein import counting, fast
from pwl_numba.distributions.distances import wasserstein
from pwl_numba.samples import by_rows, sorting
from tests import data


@pytest.mark.parametrize("least_weight", [None, 0.1, 0])
@pytest.mark.parametrize(
    ("compressor", "size"),
    [
        (pwl.TVaRCompressor(quantiles=[0.9]), 50_001),
        (pwl.WassersteinCompressor(relative=0.5), 120_001),
    ],
)
def test_a_table_by_rows_gives_the_same_bits_as_its_columns(compressor, size, least_weight):
    shapes = [name for name in data.SHAPES if name != "outlier"] + ["normal"] * 4
    table = np.column_stack([data.generated(name, size, k) for k, name in enumerate(shapes)])
    weights = None if least_weight is None else least_weight + np.arange(size) % 7
    for k, dist in compressor.compress_columns(table, weights=weights).items():
        alone = compressor.compress(table[:, k], weights=weights)
        assert dist == alone and dist.certificate == alone.certificate
    for row in (0, size - 3):  # the first is in the pilot sample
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


def framed(matrix):
    labels = np.random.default_rng(1).permutation(len(matrix))
    return pd.DataFrame(matrix, labels, [f"line {k}" for k in range(matrix.shape[1])], copy=False)


def with_a_new_column(matrix):
    frame = framed(matrix[:, :3])
    frame["line 1"] = -matrix[:, 1]
    return frame


LAYOUTS = {  # a table from a matrix, and whether its rows lie side by side
    "whole": (lambda m: m[:, :3].copy(), True),
    "without the first column": (lambda m: m[:, :4].copy()[:, 1:], True),
    "a few of many columns": (lambda m: m[:, 9:12], True),
    "every other row": (lambda m: np.repeat(m[:, :3], 2, axis=0)[::2], True),
    "single precision": (lambda m: m.astype(np.float32)[:, 1:4], True),
    "a frame around it": (lambda m: framed(m[:, :3]), True),
    "a frame with a new column": (with_a_new_column, False),
    "every other column": (lambda m: m[:, :6:2], False),
    "upside down": (lambda m: m[::-1, :3], False),
    "mirrored": (lambda m: m[:, 2::-1], False),
    "other byte order": (lambda m: m[:, :3].astype(m.dtype.newbyteorder()), False),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "compressor", [pwl.TVaRCompressor(), pwl.WassersteinCompressor(relative=1)]
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_are_read_once_wherever_they_lie_together(layout, compressor, weighted, monkeypatch):
    rng, (arrange, together) = np.random.default_rng(0), LAYOUTS[layout]
    table = arrange(rng.lognormal(np.arange(16), 1, (100_003, 16)))
    weights, columns = rng.uniform(1, 2, len(table)) if weighted else None, enumerate(table.T)
    if isinstance(table, pd.DataFrame):  # whose labels are in another order
        weights, columns = pd.Series(weights) if weighted else None, table.items()
    stretches, rows = by_rows._stretches, []
    monkeypatch.setattr(by_rows, "_stretches", lambda *a: rows.append(a[1]) or stretches(*a))
    found = compressor.compress_columns(table, weights=weights)
    assert sum(each.stop - each.start for each in rows) == together * len(table)
    assert found == {name: compressor.compress(each, weights=weights) for name, each in columns}


def test_a_bad_value_in_a_table_of_single_precision():
    table = np.random.default_rng(0).random((50_001, 3), np.float32)
    for row in (0, 49_998):
        spoiled = table.copy()
        spoiled[row, 2] = np.inf
        with pytest.raises(ValueError, match=f"column 2: .* position {row}"):
            pwl.TVaRCompressor().compress_columns(spoiled)


def with_late(values, weighted):
    """Put values where the pilot sample does not look, in both halves of a sample."""
    rng = np.random.default_rng(0)
    sample = rng.random(300_000)
    sample[[100_001, 299_998]] = values
    return sample, rng.lognormal(0, 0.3, sample.size) if weighted else None


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("values", "sorts"),
    [((40, 0.5), False), ((-30, 900), False), ((7, -5), False), ((0.5, 1e150), True)],
)
def test_the_counts_grow_to_values_beyond_the_pilot(values, sorts, weighted, monkeypatch):
    sample, weights = with_late(values, weighted)
    compressor, results = pwl.WassersteinCompressor(relative=0.5), []
    sort, sorted_ = sorting.sort, []
    monkeypatch.setattr(sorting, "sort", lambda *a: sorted_.append(1) or sort(*a))
    for threads in (1, 2):
        monkeypatch.setattr(counting, "thread_count", lambda t=threads: t)
        results.append(compressor.compress(sample, weights=weights))
    assert bool(sorted_) == sorts
    dist, exact = results[0], pwl.PiecewiseLinear.from_sample(sample, weights=weights)
    proof = dist.certificate
    assert dist == results[1] and proof == results[1].certificate
    assert pwl.wasserstein_distance(dist, exact) <= proof.achieved <= proof.requested
    assert dist.mean() == approx(exact.mean(), rel=1e-12)


@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf])
def test_counting_names_a_bad_value_beyond_the_pilot(value):
    with pytest.raises(ValueError, match="position 299998"):
        pwl.WassersteinCompressor().compress(with_late((0.5, value), False)[0])


def test_a_small_jump_is_closed_and_a_real_gap_is_kept():
    curve = wasserstein.curve_of_points(np.array([0.0, 1, 10, 11]), np.array([0, 0.5, 0.5, 1]))
    thinner = fast._Thinner(curve, np.array([np.inf]), (5.5, 0.0), 0.01, fast.QUICK)
    x, y = np.array([0, 0.49, 0.51, 1, 10, 11]), np.array([0, 0.25, 0.25, 0.5, 0.5, 1])
    line = thinner._without_small_jumps(thinner._measured(x, y))
    assert line.x == approx([0, 0.5, 1, 10, 11]) and line.y == approx([0, 0.25, 0.5, 0.5, 1])
