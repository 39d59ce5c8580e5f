import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas, examples
from tests import data

FREE = copulas.Independence()
COUNTS = {
    "rare": stats.poisson(0.001),
    "poisson": stats.poisson(7),
    "many": stats.poisson(1e5),
    "nbinom": stats.nbinom(2.5, 0.1),
    "binom": stats.binom(30, 0.9),
    "geom": stats.geom(0.2, loc=-1),
    "shifted": stats.poisson(2, loc=3),
    "logser": stats.logser(0.8),
    "listed": stats.rv_discrete(values=([0, 1, 5], [0.5, 0.3, 0.2])),
}


def mixed(count, law):
    """Return the sf of a total whose law is known given the count."""
    n = np.arange(max(count.ppf(1e-14), 1), count.ppf(1 - 1e-15) + 30)
    return lambda x: count.pmf(n) @ law(n).sf(x) + count.pmf(0) * (x < 0)


def test_the_reference_book():
    risk = Compound(stats.poisson(100), stats.lognorm(1.5), rtol=1e-5).risk([0.995, 0.99])
    assert (risk.value_at_risk[0], risk.tvar[1]) == approx((689.9125, 753.2012), rel=1e-6)


@pytest.mark.parametrize("name", COUNTS)
def test_gamma_claims(name):
    count = COUNTS[name]
    total, sf = (
        Compound(count, stats.gamma(0.7, scale=3)),
        mixed(count, lambda n: stats.gamma(0.7 * n, scale=3)),
    )
    assert total.mean() == approx(2.1 * count.mean(), rel=1e-13) and total.cdf(0) == approx(
        count.pmf(0), abs=1e-15
    )
    assert total.var() == approx(count.mean() * 6.3 + count.var() * 2.1**2)
    for q in (1 - count.pmf(0)) * np.array([0.99, 0.5, 1e-3]):
        x = total.isf(q)
        assert (
            sf(x) == approx(q, rel=1e-4)
            and abs((found := total.estimate(x)).sf - sf(x)) <= found.error + 1e-10 * q
        )
    n = np.arange(1, count.ppf(1 - 1e-15) + 30)
    excess = count.pmf(n) @ (2.1 * n * stats.gamma.sf(x / 3, 0.7 * n + 1)) - x * sf(x)
    assert total.tvar(1 - q) == approx(x + excess / q, rel=1e-4)


def test_claims_that_can_be_negative():
    total, sf = (
        Compound(stats.poisson(4), stats.norm(1, 2)),
        mixed(stats.poisson(4), lambda n: stats.norm(n, 2 * n**0.5)),
    )
    assert total.sf([-6, -0.5, 0, 20]) == approx([sf(x) for x in (-6, -0.5, 0, 20)], rel=1e-4)
    assert 0.1 * total.tvar(0.1, "lower") + 0.9 * total.tvar(0.1) == approx(4, rel=1e-4)


def test_heavy_tails():
    total, sf = (
        Compound(stats.poisson(3), stats.levy()),
        mixed(stats.poisson(3), lambda n: stats.levy(scale=n * n)),
    )
    assert total.sf([1, 1e3, 1e9]) == approx([sf(x) for x in (1, 1e3, 1e9)], rel=1e-4)
    assert total.mean() == total.tvar(0.9) == total.var() == np.inf
    endless = Compound(stats.zipf(1.8), stats.expon())
    assert endless.mean() == endless.tvar(0.5) == np.inf
    n = np.arange(1, 500)
    assert endless.cdf(20) == approx(stats.zipf(1.8).pmf(n) @ stats.gamma(n).cdf(20), rel=1e-4)


def test_discrete_claims_are_exact():
    total, levels = Compound(stats.poisson(3), stats.logser(0.6)), np.linspace(0.01, 0.999, 50)
    truth = stats.nbinom(-3 / np.log(0.4), 0.4)
    assert np.array_equal(total.ppf(levels), truth.ppf(levels)) and total.cdf(4) == approx(
        truth.cdf(4), rel=1e-10
    )
    odd = Compound(stats.binom(2, 0.5), pwl.PiecewiseLinear.from_sample([np.e, np.pi]))
    assert odd.cdf([0, np.e, np.pi, np.e + np.pi]) == approx([0.25, 0.5, 0.75, 0.9375])


@pytest.mark.parametrize("years", [10**6, pytest.param(10**8, marks=pytest.mark.slow)])
def test_the_treaty_against_simulated_years(years):
    ceded = Compound(stats.poisson(2), stats.pareto(2.5, scale=10), attachment=12, limit=10).layer(
        0, 30
    )
    x = np.array([0, 3, 9.9999, 10, 15, 19.9999, 20, 29.9999])
    parts = (examples.treaty(10**6, seed) for seed in range(years // 10**6))
    cdf = np.mean(
        [np.searchsorted(np.sort(part), x, "right") / part.size for part in parts], axis=0
    )
    assert np.all(np.abs(ceded.cdf(x) - cdf) <= 4 * np.sqrt(cdf * (1 - cdf) / years))


def test_compressed_claims():
    claims = data.shared("danish_fire")
    total = Compound(stats.poisson(20), pwl.compress(claims, 0.01), limit=None)
    truth = Compound(stats.poisson(20), pwl.PiecewiseLinear.from_sample(claims))
    low, high = total.bounds.tvar(0.99)
    assert low <= truth.tvar(0.99) <= high and total.mean() == approx(20 * claims.mean())
    assert np.mean(total.rvs(100_000, 0) > total.ppf(0.9)) == approx(0.1, abs=0.004)
    assert pickle.loads(pickle.dumps(total)).tvar(0.9) == total.tvar(0.9)


def test_nested_gammas_match_their_closed_form():
    groups = {k: RiskSum([stats.gamma(0.5 + k), stats.gamma(1.5)], FREE) for k in range(3)}
    tree, truth = RiskSum([RiskSum(groups, FREE), stats.gamma(1)], FREE), stats.gamma(10)
    risk, x = tree.risk(0.995), truth.ppf(0.995)
    assert abs(risk.value_at_risk - x) <= risk.value_at_risk_error and risk.converged
    assert abs(risk.tvar - 10 * stats.gamma(11).sf(x) / 0.005) <= risk.tvar_error
    assert tree.sf(15) == approx(truth.sf(15), rel=1e-4) and (tree.mean(), tree.var()) == approx(
        (10, 10)
    )
    assert tree.allocate(0.995).shares == approx(risk.tvar * np.array([0.9, 0.1]), rel=1e-4)


def test_compounds_as_risks():
    parts = [Compound(stats.poisson(mean), stats.lognorm(1)) for mean in (0.5, 1.5)]
    tree, whole = RiskSum(parts, FREE), Compound(stats.poisson(2), stats.lognorm(1))
    assert tree.cdf(0) == approx(np.exp(-2), rel=1e-4) and tree.tvar(0.99) == approx(
        whole.tvar(0.99), rel=1e-4
    )
    counts = RiskSum([Compound(stats.poisson(2), stats.bernoulli(0.5)), stats.poisson(2)], FREE)
    assert counts.ppf([0.1, 0.5, 0.99]).tolist() == stats.poisson(3).ppf([0.1, 0.5, 0.99]).tolist()
    heavy = RiskSum(
        [Compound(stats.poisson(1), stats.lomax(0.8), rtol=1e-3), stats.expon()], FREE, rtol=1e-3
    )
    assert heavy.tvar(0.9) == np.inf


def test_a_childs_error_is_carried_upward():
    child = RiskSum([stats.lognorm(1)] * 3, copulas.StudentT(0.3, 4), max_evaluations=1000)
    with pytest.warns(pwl.AccuracyWarning):
        assert not RiskSum([child, stats.expon()], FREE).risk(0.99).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Compound(stats.expon(), stats.expon()), "discrete SciPy"),
        (lambda: Compound(2.5, stats.expon()), "must be a count"),
        (lambda: Compound(stats.poisson(3, loc=-1), stats.expon()), "must be a count"),
        (lambda: Compound(stats.poisson(3, loc=0.5), stats.expon()), "must be a count"),
        (lambda: Compound(stats.poisson(1e8), stats.expon()), "the limit is"),
        (lambda: Compound(stats.poisson(3), [1, 2]), "severity must be a distribution"),
        (lambda: Compound(stats.poisson(3), stats.expon(), limit=-1), "limit"),
        (lambda: Compound(stats.poisson(3), stats.lomax(0.5)).layer(5), "give a limit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
