"""Years whose totals are equal on paper share a tail, whatever floats make of their sums."""

import itertools
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pwl_numba as pwl
from pwl_numba.compression.joint.ties import Ranking
from pwl_numba.samples.table import LossTable
from tests.compression.joint.test_joint import Exact

DECIMALS = np.repeat([[1.1, 2.2, 0], [0, 0, 3.3], [0, 0, 0]], [5, 5, 90], axis=0)


def in_memory_and_lazy(table):
    return table, np.asfortranarray(table), da.from_array(table, (len(table) // 3, -1))


def capped(size=50_000):
    """Three lines that are scaled down so that no total passes 150, and the years at that cap."""
    table = np.random.default_rng(0).lognormal([3, 2, 2.5], [0.8, 1.2, 1], (size, 3))
    totals = table.sum(axis=1)
    return table * np.minimum(1, 150 / totals)[:, None], totals > 150


@pytest.mark.parametrize("kind", [float, np.float32])
def test_decimal_amounts(kind):
    for table in in_memory_and_lazy(DECIMALS.astype(kind)):
        assert pwl.compress_joint(table).allocate(0.95).shares == approx([0.55, 1.1, 1.65], 1e-6)
    named = pd.DataFrame(DECIMALS.astype(kind), columns=list("abc"))
    assert pwl.compress_joint(pa.table(named)).allocate(0.95).shares[0] == approx(0.55, 1e-6)


@pytest.mark.parametrize("kind", [float, np.float32])
def test_years_at_a_cap(kind):
    table, at_cap = capped()
    assert at_cap.mean() > 0.01 and np.unique(sum(table.astype(kind).T)[at_cap]).size > 1
    for source in in_memory_and_lazy(table.astype(kind)):
        found = pwl.compress_joint(source).allocate(0.99)
        assert found.shares == approx(table[at_cap].mean(axis=0), abs=found.errors.max() + 1e-4)


def test_shares_do_not_depend_on_the_order_of_the_columns():
    cents = np.random.default_rng(1).lognormal(0, 1, (30_000, 3)).round(1)
    for table in (capped()[0], cents):
        expected = pwl.compress_joint(table).scenarios()
        for order in map(list, itertools.permutations(range(3))):
            rows, weights = pwl.compress_joint(table[:, order]).scenarios()
            assert np.array_equal(weights, expected.weights)
            assert rows == approx(expected.rows[:, order], rel=1e-11, abs=1e-11)


@pytest.mark.parametrize(("size", "width"), [(60, 3), (40_000, 4), (3000, 40)])
def test_tenths_get_the_shares_of_whole_numbers(size, width):
    """With gains that cancel large losses, so that a total's rounding far exceeds its own size."""
    rng = np.random.default_rng(size)
    whole = rng.integers(0, 12, (size, width)).astype(float)
    hedge = 10_000 * rng.integers(0, 3, size)
    whole[:, 0], whole[:, 1] = whole[:, 0] + hedge, whole[:, 1] - hedge
    exact = Exact(whole, None)
    for table in in_memory_and_lazy(whole / 10):
        joint = pwl.compress_joint(table)
        for p in (0.3, 0.9, 0.99, 0.9995):
            found = joint.allocate(p)
            assert np.all(np.abs(found.shares - exact.shares(p) / 10) <= found.errors + 1e-9)


@given(st.lists(st.tuples(*[st.integers(-300, 300)] * 3), min_size=1, max_size=60))
def test_ties_are_those_of_exact_arithmetic(rows):
    table = np.array(rows) / 100
    ranking = Ranking.of(LossTable(dict(enumerate(table.T))), 0.0)
    on_paper = np.sum(rows, axis=1)[ranking.rows]
    assert np.all(np.diff(on_paper) <= 0)
    assert np.array_equal(np.diff(on_paper) == 0, np.diff(ranking.ties) == 0)
    assert ranking.totals.tolist() == [float(sum(map(Fraction, r))) for r in table[ranking.rows]]


def test_a_dense_sample_does_not_become_one_tie():
    ranking = Ranking.of(LossTable({"a": 1 + 2.0**-52 * np.arange(5000)}), 1.0)
    assert np.bincount(ranking.ties).max() <= 16 * 4 + 1
