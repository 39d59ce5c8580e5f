import numpy as np
import pandas as pd
import pytest

import pwl_numba as pwl


@pytest.mark.parametrize(
    ("period", "periods", "expected"),
    [
        ([3, 1, 3], 4, [2, 0, 5, 0]),
        ([2, 0, 2], 3, [2, 0, 5]),
        ([2022, 2020, 2022], 4, [2, 0, 5, 0]),
        (["b", "a", "b"], 3, [2, 5, 0]),
        ([2022, 2020, 2022], range(2019, 2023), [0, 2, 0, 5]),
        ([[1, 2], [1, 1], [1, 2]], 3, [2, 5, 0]),
    ],
)
def test_labels(period, periods, expected):
    assert pwl.period_losses(period, [1, 2, 4], periods).tolist() == expected


def test_gains_empty_tables_and_labelled_series():
    assert pwl.period_losses([1, 1], [-3, -1], 2, occurrence=True).tolist() == [-1, 0]
    assert pwl.period_losses([], [], 2).tolist() == [0, 0]
    assert pwl.period_losses(pd.Series({7: 1, 8: 2}), pd.Series({8: 5, 7: 3}), 2).tolist() == [3, 5]


@pytest.mark.parametrize(
    ("period", "periods", "message"),
    [
        ([1, 7], 5, "span 7"),
        (["a", "b"], 1, "2 distinct"),
        ([1, np.nan], 5, "missing at position 1"),
        ([1, None], 5, "missing at position 1"),
        ([1, 2, 3], 5, "3 entries"),
        ([1, 2], [1, 3], "label 2"),
        ([1, 2], 2.5, "whole number"),
    ],
)
def test_refusals(period, periods, message):
    with pytest.raises(ValueError, match=message):
        pwl.period_losses(period, [1, 2], periods)


def test_a_return_level_is_the_kth_largest():
    sample = np.random.default_rng(0).lognormal(size=3000)
    years, largest = np.array([1, 2, 7, 30, 200, 3000, 1e4, np.inf]), np.sort(sample)[::-1]
    k = np.maximum(np.ceil(3000 / years).astype(int), 1)
    assert np.array_equal(
        pwl.PiecewiseLinear.from_sample(sample).return_level(years), largest[k - 1]
    )
    coins = pwl.RiskSum([pwl.PiecewiseLinear.from_sample([0, 1])] * 2, pwl.copulas.Independence())
    assert (coins.return_level(4), coins.value_at_risk(0.75)) == (2, 1)
    with pytest.raises(ValueError, match="1 or more"):
        coins.return_level(0.995)


def test_labels_never_pass_through_a_float():
    ids = [9100000000000001, 9100000000000002, 9100000000000001]
    for period in (
        ids,
        pd.DataFrame({"id": ids, "run": 0.5}),
        [[each, 0.5] for each in ids],
        [*ids[:1], 1e16, *ids[2:]],
        ["Z\u00fcrich", "\u00c4", "Zu\u0308rich"],
    ):
        assert pwl.period_losses(period, [1, 2, 4], 2).tolist() == [5, 2]
    with pytest.raises(ValueError, match="missing at position 1"):
        pwl.period_losses(np.ma.array([1, 2], mask=[0, 1]), [1, 2], 2)
