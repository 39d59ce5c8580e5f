import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.simulation import ranks
from tests import data

TABLE = np.sort(np.random.default_rng(0).lognormal(size=(20_000, 3)), axis=0)


@given(data.small_samples)
def test_the_order_is_that_of_a_sort(values):
    order = ranks.order_of(values)
    assert sorted(order) == list(range(values.size))
    assert np.array_equal(values[order], np.sort(values))


@pytest.mark.parametrize("copula", [copulas.Gumbel(2), copulas.StudentT(0.5**0.5, 3)], ids=repr)
def test_columns_keep_their_values_and_take_the_copula(copula):
    found = pwl.reorder(TABLE, copula, 0)
    assert np.array_equal(np.sort(found, axis=0), TABLE)
    assert stats.kendalltau(found[:, 0], found[:, 2]).statistic == approx(0.5, abs=0.015)
    assert abs(stats.kendalltau(found[:, 0], np.arange(len(found))).statistic) < 0.02
    assert np.array_equal(found, pwl.reorder(TABLE, copula, 0))


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pa.table])
def test_the_form_and_the_types_are_kept(form):
    table = form({"big": 2**60 + np.arange(9), "small": np.arange(9, dtype="f4")})
    found = pwl.reorder(table, copulas.Countermonotone(), 0)
    big, small = np.asarray(found["big"]), np.asarray(found["small"])
    assert type(found) is type(table) and small.dtype == "f4"
    assert (big - 2**60 + small).tolist() == [8] * 9


def test_labels_are_matched():
    corr = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], list("cab"), list("cab"))
    found = pwl.reorder(pd.DataFrame(TABLE, columns=list("abc")), copulas.Gaussian(corr), 0)
    assert found.corr("spearman").loc["a", ["b", "c"]].tolist() == approx([0, 0.89], abs=0.03)


def test_the_rows_of_tied_values_come_in_random_order():
    found = pwl.reorder({"a": np.arange(9999) // 9000, "b": TABLE[:9999, 0]}, copulas.Frank(3), 0)
    assert np.flatnonzero(found["a"]).mean() == approx(5000, abs=400)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"a": [1, 2]}, "two or more"),
        ({"a": [1, 2], "b": [1]}, "equally long"),
        ({"a": [1, 2], "b": [1, np.nan]}, "'b'"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(ValueError, match=message):
        pwl.reorder(table, copulas.Gumbel(2))
