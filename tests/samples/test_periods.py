from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import pwl_numba as pwl


@pytest.mark.parametrize(
    ("period", "periods", "expected"),
    [
        ([3, 1, 3], 4, [2, 0, 5, 0]),
        ([2022, 2020, 2022], 3, [2, 0, 5]),
        (["b", "a", "b"], 2, [2, 5]),
        ([2022, 2020, 2022], range(2019, 2023), [0, 2, 0, 5]),
        (np.array([2, 0, 2], np.int8), range(-1, 3), [0, 2, 0, 5]),
        ([[1, 2], [1, 1], [1, 2]], [(1, 1), (2, 1), (1, 2)], [2, 0, 5]),
        (pd.DataFrame({"a": [1, 1, 1], "b": list("yxy")}), [(1, "y"), (1, "x")], [5, 2]),
        ([Decimal(3), Decimal(1), Decimal("3.0")], 4, [2, 0, 5, 0]),
        (np.array([3, 1, 3.0], object), 4, [2, 0, 5, 0]),
        (np.array([3, 1, 3], np.uint8), 4, [2, 0, 5, 0]),
    ],
)
def test_labels(period, periods, expected):
    assert pwl.period_losses(period, [1, 2, 4], periods).tolist() == expected


@pytest.mark.parametrize(
    ("period", "periods", "expected"),
    [
        ([2, 0, 2], 3, [2, 0, 5]),
        (np.array([2, 0, 2]), 4, [2, 0, 5, 0]),
        ([2022, 2020, 2022], 4, [2, 0, 5, 0]),
        (["2021", "2020", "2021"], 3, [2, 5, 0]),
        ([[1, 2], [1, 1], [1, 2]], 3, [2, 5, 0]),
    ],
)
def test_places_that_another_table_may_not_share(period, periods, expected):
    with pytest.warns(pwl.InputWarning, match="line up.*range"):
        assert pwl.period_losses(period, [1, 2, 4], periods).tolist() == expected


def test_listed_periods_line_tables_up():
    tables = ([0, 5], [1, 100]), (np.array([5, 7]), [80, 2])
    assert sum(pwl.period_losses(*table, range(10)) for table in tables).max() == 180


@pytest.mark.parametrize(
    "period",
    [
        pd.Series([100, -100], dtype="Int8"),
        np.array([100, -100], np.int8),
        np.ma.array([100, -100], dtype=np.int8),
        np.array([100, -100], np.float16),
        np.array([2**63 + 200, 2**63], np.uint64),
        [2**70 + 200, 2**70],
    ],
)
def test_labels_whose_difference_overflows_their_type(period):
    cover = pwl.reinsurance.Programme({"layer": pwl.reinsurance.ExcessOfLoss(1, 5)})
    for found in (
        pwl.period_losses(period, [3, 4], 201),
        cover.apply_to_events(period, [3, 4], 201)["gross"],
    ):
        assert found.tolist() == [4, *[0] * 199, 3]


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
        (np.array([1, 5]), range(1, 5), "label 5"),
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


def test_dates_match_in_any_unit():
    years = pd.date_range("2001", periods=2, freq="YS")
    assert pwl.period_losses(np.array(["2002-01-01"], "M8[D]"), [1], years).tolist() == [0, 1]
