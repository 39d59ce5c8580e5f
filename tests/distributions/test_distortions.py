"""Prices by distortion, against closed forms and reference values."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import RiskSum, copulas
from pwl_numba.distortions import DualPower, ProportionalHazard, TVaR, Wang

S, FREE = pwl.PiecewiseLinear.from_sample, copulas.Independence()
MEMBERS = [ProportionalHazard(0.7), Wang(0.4), DualPower(2.5), TVaR(0.9)]


def slowly(values, g, table=None):
    """Price equally likely values, or share that price among the columns that add up to them."""
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    weights = -np.diff(g(1 - np.append(0, np.cumsum(counts)) / len(values)))
    return distinct @ weights if table is None else (weights / counts)[places] @ table


@pytest.mark.parametrize(
    ("low", "high", "prices"),
    [
        (5e4, 1e5, (657.04, 909.52, 845.02)),
        (2e5, 3e5, (307.05, 474.94, 414.22)),
        (1e6, 2e6, (372.86, 675.35, 533.18)),
        (5e6, 1e7, (270.62, 567.05, 405.69)),
    ],
)
def test_layers(low, high, prices):
    layer = pwl.as_distribution(stats.lomax(1.2, scale=2000)).layer(low, high - low)
    found = layer.mean(), layer.spectral(ProportionalHazard(0.9245)), layer.spectral(Wang(0.1))
    assert found == approx(prices, abs=0.006)


def test_closed_forms_and_divergence():
    for a, r in ((3, 0.5), (1.2, 0.9), (10, 0.11)):
        assert pwl.as_distribution(stats.lomax(a)).spectral(ProportionalHazard(r)) == approx(
            1 / (a * r - 1)
        )
    heavy = pwl.as_distribution(stats.lomax(2))
    for dist in (
        heavy,
        heavy.layer(1),
        pwl.Compound(stats.poisson(2), heavy),
        RiskSum([heavy, 1], FREE),
    ):
        assert dist.spectral(ProportionalHazard(0.5)) == np.inf
    assert pwl.as_distribution(stats.lognorm(2)).spectral(Wang(1)) == approx(np.exp(4))
    assert RiskSum([stats.norm(1, 3), stats.norm(0, 4)], FREE).spectral(Wang(2)) == approx(
        11, rel=1e-4
    )
    assert pwl.HermiteDensity([1, 0]).spectral(Wang(-0.5)) == approx(-0.5)
    year = pwl.Compound(stats.geom(0.25, loc=-1), stats.expon())
    assert year.spectral(ProportionalHazard(0.6)) == approx(0.75**0.6 * 4 / 0.6, rel=1e-4)


@pytest.mark.parametrize("g", MEMBERS, ids=repr)
def test_samples_bounds_and_calibration(g):
    sample = np.round(np.random.default_rng(0).lognormal(2, 1.2, 3000)) - 5
    assert S(sample).spectral(g) == approx(price := slowly(sample, g))
    for compressor in (pwl.TVaRCompressor(0.02), pwl.WassersteinCompressor()):
        low, high = compressor.compress(sample).bounds.spectral(g)
        assert low <= price <= high
    low, high = RiskSum([pwl.compress(sample, 0.02)] * 2, FREE).bounds.spectral(g)
    assert low <= slowly(np.add.outer(sample, sample).ravel(), g) <= high < 1.1 * low
    for dist in (S(sample), stats.lomax(2), pwl.Compound(stats.poisson(3), stats.expon())):
        found = type(g).calibrate(dist, pwl.as_distribution(dist).spectral(g))
        assert found([0.01, 0.3]) == approx(g([0.01, 0.3]), rel=1e-3)
    with pytest.raises(ValueError, match=f"no {type(g).__name__} gives the price"):
        type(g).calibrate(S(sample), sample.max() + 1)


def test_equal_totals_share_their_weight():
    total = RiskSum([S([0, 0, 9, 10]), S([0, 0, 1, 90])], FREE)
    assert total.allocate(ProportionalHazard(0.5)).shares == approx([6.204849, 45.183836])
    assert total.allocate(TVaR(5 / 8)).shares == approx([58 / 9, 542 / 9])


@pytest.mark.parametrize("method", ["convolution", "lines"])
def test_shares_of_normal_risks(method):
    total = RiskSum([stats.norm(1, 1), stats.norm(2, 3)], copulas.Gaussian(0.5), method=method)
    found, truth = total.allocate(Wang(0.8)), [1, 2] + 0.8 * np.array([2.5, 10.5]) / 13**0.5
    assert (np.abs(found.shares - truth) <= found.errors + 1e-4).all() and "Wang" in repr(found)


def test_shares_of_comonotone_risks_are_their_own_prices():
    found = RiskSum([stats.lomax(4), stats.expon(), S([0, 0, 3])], copulas.Comonotone()).allocate(
        MEMBERS[0]
    )
    assert found.shares == approx(found.standalone, abs=1e-3 * found.total)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ProportionalHazard(0),
        lambda: DualPower(-1),
        lambda: TVaR(1),
        lambda: Wang("a"),
        lambda: TVaR.calibrate(S([0, 2]), 0.5),
    ],
)
def test_refusals(call):
    with pytest.raises((TypeError, ValueError), match="must be|no TVaR"):
        call()
