"""Aggregate limits, franchises, totals and reinstatement premiums, against all possible years."""

import dataclasses
import itertools
import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound
from pwl_numba.reinsurance import ExcessOfLoss, Programme, QuotaShare, StopLoss

SIZES, CHANCES = np.array([1.0, 4, 5, 9, 16]), np.array([0.3, 0.25, 0.2, 0.15, 0.1])
CLAIM = pwl.PiecewiseLinear.from_sample(SIZES, weights=CHANCES)
PROGRAMMES = {
    "limit": [{"a": ExcessOfLoss(3, 5, 0.8, 1, [1, 0.5], 12)}],
    "unlimited": [{"a": ExcessOfLoss(4, math.inf, aggregate_limit=9), "b": ExcessOfLoss(1, 2)}],
    "franchise": [{"a": ExcessOfLoss(4, 10, franchise=True), "b": ExcessOfLoss(12, 2, 0.5)}],
    "annual franchise": [
        {"a": ExcessOfLoss(4, 10, 0.5, 2, [1], franchise=True)},
        {"q": QuotaShare(0.25)},
    ],
    "high franchise": [
        {"a": ExcessOfLoss(5, 3, 1, 0, [2], franchise=True), "b": ExcessOfLoss(6, 4, 1, 1)}
    ],
    "inuring": [
        {"q": QuotaShare(0.5)},
        {"low": ExcessOfLoss(0.5, 1)},
        {"a": ExcessOfLoss(1, 2, 1, 0, [1]), "b": ExcessOfLoss(3, 3, 0.75, 0, [0.5])},
    ],
    "on totals": [{"s": StopLoss(10, 8)}, {"q": QuotaShare(0.5)}, {"t": StopLoss(8, 3)}],
}


def one_year(stages, claims):
    """Return the total ceded, the net, and the reinstatement premiums for premiums of 1."""
    total, repaid = sum(claims), 0.0
    net = total
    for stage in stages:
        seen, left = net, list(claims)
        for treaty in stage.values():
            if isinstance(treaty, ExcessOfLoss):
                start = 0 if treaty.franchise else treaty.attachment
                parts = [min(x - start, treaty.limit) * (x > treaty.attachment) for x in claims]
                paid = min(max(sum(parts) - treaty.aggregate_deductible, 0), treaty.aggregate_limit)
                again = min(paid, treaty.aggregate_limit - treaty.limit) / treaty.limit
                for k, price in enumerate(treaty.reinstatements or ()):
                    repaid += price * min(max(again - k, 0), 1)
            elif isinstance(treaty, QuotaShare):
                parts, paid = claims, seen
            else:
                parts, paid = claims, min(max(seen - treaty.attachment, 0), treaty.limit)
            left = [x - treaty.share * part for x, part in zip(left, parts, strict=True)]
            net -= treaty.share * paid
        claims = left
    return total - net, net, net + 2 * repaid


@pytest.mark.parametrize("name", PROGRAMMES)
def test_against_all_years(name):
    stages, count = PROGRAMMES[name], stats.binom(4, 0.6)
    years = [list(k) for n in range(5) for k in itertools.product(range(5), repeat=n)]
    weights = np.array([count.pmf(len(k)) * CHANCES[k].prod() for k in years])
    truths = np.array([one_year(stages, SIZES[k].tolist()) for k in years]).T
    cover, premiums = Programme(*stages), {key: 2 for stage in stages for key in stage}
    period = np.repeat(np.arange(len(years)), list(map(len, years))) + 1
    events = cover.apply_to_events(period, SIZES[list(itertools.chain(*years))], len(years))
    found = events.total_ceded, events["net"], events.net_and_reinstatements(premiums)
    assert np.array(found) == approx(truths, abs=1e-12)
    year = cover.apply(Compound(count, CLAIM))
    dists = year.total_ceded, year.net, year.net_and_reinstatements(premiums)
    for dist, truth in zip(dists, truths, strict=True):
        exact = pwl.PiecewiseLinear.from_sample(truth.round(9), weights=weights)
        assert dist.cdf([0, 3, 7.5]) == approx(exact.cdf([0, 3, 7.5]), abs=1e-6)
        assert [dist.mean(), dist.std(), *dist.risk(0.9)[:2]] == approx(
            [exact.mean(), exact.std(), *exact.risk(0.9)[:2]], rel=1e-4
        )


@pytest.mark.parametrize("name", ["unlimited", "annual franchise", "high franchise"])
def test_smooth_claims_against_a_simulation(name):
    cover, law, rng = (
        Programme(*PROGRAMMES[name]),
        stats.gamma(2, scale=3),
        np.random.default_rng(0),
    )
    period = np.repeat(np.arange(400_000) + 1, rng.poisson(2, 400_000))
    events = cover.apply_to_events(period, law.rvs(period.size, rng), 400_000)
    year = cover.apply(Compound(stats.poisson(2), law, rtol=1e-3))
    assert year.total_ceded.tvar(0.7) == approx(np.sort(events.total_ceded)[280_000:].mean(), 6e-3)
    assert year.net_and_reinstatements().tvar(0.7) == approx(
        np.sort(events.net_and_reinstatements())[280_000:].mean(), 6e-3
    )


def test_published_values():
    sizes, weights = [1, 2, 3, 4, 5, 6, 8, 10, 12, 14], [20, 15, 15, 20, 6, 6, 6, 5, 4, 3]
    claims = Compound(stats.poisson(3), pwl.PiecewiseLinear.from_sample(sizes, weights=weights))
    year = Programme({"x": ExcessOfLoss(6, 4, reinstatements=[1])}).apply(claims)
    assert year.net_and_reinstatements().risk(0.995)[:2] == approx((38.28595, 43.74945))
    tower = Programme({k: ExcessOfLoss(k, 10, reinstatements=[0]) for k in (10, 20)})
    ceded = tower.apply(
        Compound(stats.poisson(10), stats.lomax(3, scale=10), rtol=1e-3)
    ).total_ceded
    assert ceded.spectral(pwl.distortions.ProportionalHazard(0.5)) == approx(16.87, abs=5e-3)


@pytest.mark.parametrize("other", [CLAIM, 2 * CLAIM])
def test_a_mixture_of_compounds_takes_a_treaty_on_each_claim(other):
    cover = Programme(*PROGRAMMES["limit"])
    parts = Compound(stats.poisson(1), CLAIM), Compound(stats.poisson(3), other)
    year = cover.apply(1.5 * pwl.mixture([0, *parts], [0.2, 0.5, 0.3]))
    each = [cover.apply(1.5 * part) for part in parts]
    assert year.net.sf(20) == approx(0.5 * each[0].net.sf(20) + 0.3 * each[1].net.sf(20), 1e-4)
    cost = year.net_and_reinstatements().mean() + year.premium["a"]
    assert cost == approx(year.gross.mean(), 1e-6)


def test_what_cannot_be_computed_says_so():
    layer, claims = ExcessOfLoss(3, 5, reinstatements=[1]), Compound(2, CLAIM)
    year = Programme({"a": layer}, {"s": StopLoss(5, 5)}).apply(claims)
    for call in (lambda: year.total_ceded, year.net_and_reinstatements):
        with pytest.raises(ValueError, match="two totals together; simulate"):
            call()
    for premiums, message in (({"b": 1}, "no treaty"), ({}, "none for 'a'"), ({"a": -1}, "zero")):
        with pytest.raises(ValueError, match=message):
            year.net_and_reinstatements(premiums)


def test_an_implied_aggregate_limit_follows_the_other_terms():
    layer = pickle.loads(pickle.dumps(ExcessOfLoss(3, 5, reinstatements=[1])))
    assert dataclasses.replace(layer, reinstatements=[1, 1]).aggregate_limit == 15
    assert dataclasses.replace(layer, aggregate_limit=7).aggregate_limit == 7
    stated = ExcessOfLoss(3, 5, aggregate_limit=layer.aggregate_limit)
    assert stated.aggregate_limit == dataclasses.replace(stated, limit=2).aggregate_limit == 10
