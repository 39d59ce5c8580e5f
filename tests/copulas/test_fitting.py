"""Fitting finds the copula that made the data, ties or not; and matrices are repaired."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import copulas as c
from tests.aggregation.lumpy import correlations

CORR = correlations(0.5, 0.2, -0.3, 0.4, 0.1, 0.3)
PLAIN = [c.Clayton(1.5), c.Gumbel(1.6), c.Frank(4), c.Joe(2), c.AliMikhailHaq(0.8)]
TRUTHS = [c.Independence(), c.Gaussian(CORR), c.StudentT(CORR, 5), *PLAIN, *map(c.Survival, PLAIN)]


def assert_near(found, truth, error):
    assert type(found) is type(truth)
    found, truth = (getattr(each, "copula", each) for each in (found, truth))
    assert type(found) is type(truth)
    assert found.kendall_tau() == approx(truth.kendall_tau(), abs=error)
    assert 1 / getattr(found, "df", 1) == approx(1 / getattr(truth, "df", 1), abs=2 * error)


@pytest.mark.parametrize("truth", TRUTHS, ids=lambda x: repr(x)[:40])
def test_the_family_is_found(truth):
    assert_near(c.fit(truth.rvs(20_000, 4, random_state=1)), truth, 0.015)


@pytest.mark.parametrize(
    "truth", [TRUTHS[1], TRUTHS[2], c.Gumbel(1.6), c.Frank(-4)], ids=lambda x: repr(x)[:8]
)
def test_lines_that_are_mostly_zero(truth):
    u = truth.rvs(40_000, truth.dim or 4, random_state=2)
    u[:, 0], u[:, 1] = u[:, 0] * (u[:, 0] > 0.85), stats.poisson(0.7).ppf(u[:, 1])
    assert_near(c.fit(u, type(truth)), truth, 0.02)


def test_labels_and_the_comparison():
    table = pd.DataFrame(TRUTHS[2].rvs(8000, random_state=0), columns=list("abcd"))
    found = c.compare(table)
    assert found.best.labels == tuple("abcd") and repr(found).splitlines()[1].startswith("StudentT")
    data, *curves = (line.get_ydata() for line in found.plot().lines)
    assert data == approx(curves[0], abs=0.1) and len(curves) == 3
    assert type(c.fit(table, "survival_gumbel").copula) is c.Gumbel
    risks = {name: stats.norm(0, k + 1) for k, name in enumerate("dcba")}
    scales = np.arange(4, 0, -1)
    assert pwl.RiskSum(risks, c.fit(table, "normal")).var() == approx(
        scales @ CORR @ scales, rel=0.05
    )


def test_kendall_matrix():
    table = np.round(c.Gumbel(2).rvs(500, 4, random_state=0) * [2, 9, 100, -1e9])
    expected = [[stats.kendalltau(a, b).statistic for a in table.T] for b in table.T]
    assert c.kendall_matrix(table) == approx(np.array(expected), abs=1e-14)


@pytest.mark.parametrize(
    ("given", "nearest"),
    [
        ((1, 0, 1), (0.760690, 0.157298, 0.760690)),
        (
            (0, 0, 0, -0.936, -0.55, -0.3645, -0.53, -0.0351, 0.0875, 0.4557),
            (
                0.03725,
                0.00996,
                -0.02188,
                -0.84783,
                -0.5449,
                -0.3757,
                -0.48488,
                -0.03809,
                0.09957,
                0.4292,
            ),
        ),
    ],
)
def test_nearest_correlation(given, nearest):
    matrix = correlations(*given)
    names = list("abcde")[: len(matrix)]
    with pytest.raises(ValueError, match="nearest_correlation"):
        c.Gaussian(matrix)
    found = c.nearest_correlation(pd.DataFrame(matrix, names, names).iloc[::-1])
    assert found.loc[names, names].to_numpy() == approx(correlations(*nearest), abs=6e-6)
    assert c.Gaussian(c.nearest_correlation(dict(zip(names, matrix, strict=True)))).labels == tuple(
        names
    )
    assert np.linalg.eigvalsh(c.nearest_correlation(matrix, 0.1))[0] == approx(0.1)
    assert np.array_equal(c.nearest_correlation(CORR), CORR)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.fit({"a": range(20), "b": [1] * 20}), "'b' is constant"),
        (lambda: c.fit({"a": range(20), "b": [*range(19), None]}), "'b' has NaN .* in row 19"),
        (lambda: c.fit({"a": range(5), "b": range(5)}), "at least 10 rows"),
        (lambda: c.fit(np.eye(20), "Plackett"), "family must be"),
        (lambda: c.nearest_correlation([[1, 0.5], [0.4, 1]]), "two values for 0 and 1"),
        (lambda: c.nearest_correlation([[4, 1], [1, 4]]), "not covariances"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_line_with_hardly_any_losses_warns():
    with pytest.warns(pwl.AccuracyWarning, match="all but 3 rows"):
        c.fit({"a": range(100), "b": np.arange(100) > 96}, c.Gumbel)


@pytest.mark.parametrize(
    ("family", "tau", "dim"),
    [
        ("Gumbel", -0.8, 2),
        ("AliMikhailHaq", 0.8, 2),
        ("Survival Joe", -0.2, 2),
        ("Frank", -0.25, 3),
    ],
)
def test_a_family_that_cannot_reach_the_data_warns(family, tau, dim):
    table = c.Gaussian.from_kendall_tau(tau).rvs(2000, dim, random_state=0)
    with pytest.warns(pwl.AccuracyWarning, match=f"{family} cannot reach the data"):
        c.fit(table, family)


def test_independent_columns_are_within_reach():
    for seed in range(10):
        assert c.fit(np.random.default_rng(seed).random((60, 2)), "Gumbel").theta < 1.3


def test_a_near_tie_between_different_tails_names_both_families():
    table = c.StudentT(0.3, 6).rvs(300, random_state=2)
    with pytest.warns(pwl.AccuracyWarning, match="fit almost equally well") as caught:
        c.fit(table)
    scores = c.compare(table).to_frame()["score"]
    named = str(caught[0].message).partition(" fit almost")[0].split(" and ")
    assert named[0] == scores.index[0] and scores.iloc[0] - scores[named[1]] < 3


def test_percentages_in_a_matrix():
    with pytest.warns(pwl.InputWarning, match="percentage.*25% pass 0.25"):
        c.nearest_correlation([[1, 25], [25, 1]])
