"""Atoms, rare jumps, fine steps and far parts. Any warning fails a test."""

import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas
from tests.aggregation.lumpy import correlations, steps

FREE = copulas.Independence()


def test_steps_finer_than_the_first_lattice():
    claims = Compound(stats.poisson(300), stats.gamma(1e4, scale=0.1))
    assert claims.sf(349800) == approx(0.0025477, rel=1.2e-4)
    total = RiskSum([stats.poisson(1000), stats.norm(0, 0.01)], FREE)
    assert total.sf(1080.1) == approx(0.0059049, rel=1e-4)


@pytest.mark.parametrize(("unit", "noise"), [(1, 0.05), (0.37, 0.003), (250, 20)])
def test_a_blurred_count(unit, noise):
    count, k = stats.binom(4000, 0.4), np.arange(4001)
    total = RiskSum([unit * pwl.as_distribution(count), stats.norm(0, noise)], FREE)
    x = unit * np.array([1600.2, 1680.3, 1690])
    expected = count.pmf(k) @ stats.norm.sf(x, unit * k[:, None], noise)
    assert total.sf(x) == approx(expected, rel=1e-4)


@pytest.mark.parametrize(("chance", "size"), [(3e-5, 1000), (1e-6, 1e5)])
def test_a_rare_jump_counts(chance, size):
    corr = np.eye(5)
    corr[:4, :4] = correlations(0.5, -0.2, 0.1, 0.3, 0.6, 0.2)
    total = RiskSum([stats.norm()] * 4 + [steps([0, size], chance)], copulas.Gaussian(corr))
    assert total.sf(7) == approx(chance + (1 - chance) * special.ndtr(-(7**0.5)), rel=1e-4)


def test_a_far_narrow_part():
    parts = [stats.Normal(mu=10, sigma=1), stats.Normal(mu=1e4, sigma=10)]
    mixed = stats.Mixture(parts, weights=[0.999, 0.001])

    class Plain:
        """The same, known only by two methods."""

        cdf, ppf = staticmethod(mixed.cdf), staticmethod(pwl.as_distribution(mixed).ppf)

    for source in (mixed, Plain()):
        assert RiskSum([source, stats.norm()], FREE).tvar(0.995) == approx(2011.3505, rel=1e-4)
    bins = [90, 0, 9, 0, 1], [0, 1, 100, 101, 10000, 10001]
    assert Compound(stats.poisson(1), stats.rv_histogram(bins, density=False)).mean() == approx(
        109.5
    )


def test_an_atom_at_zero_is_kept():
    year = Compound(stats.poisson(0.2), stats.gamma(0.2, scale=1e6))
    both = RiskSum([Compound(stats.poisson(0.1), stats.expon()) for _ in range(2)], FREE)
    for dist in (year.layer(0, 1e6), year.to_pwl(), both, both.to_pwl(), both.layer(0)):
        assert dist.cdf(0) == approx(np.exp(-0.2), rel=1e-9)
    assert year.expect(lambda x: x == 0) == approx(np.exp(-0.2), rel=1e-9)


@pytest.mark.parametrize("atom", [0.3, 0.9, 0.9995])
def test_an_atom_in_a_continuous_class(atom):
    class Often(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - (1 - atom) * np.exp(-x)

    assert RiskSum([Often(a=0)(), Often(a=0)], FREE).cdf(0) == approx(atom**2)


def test_the_tail_past_a_table_counts():
    assert Compound(stats.poisson(10), stats.lognorm(2)).layer(0).std() == approx(172.65, rel=1e-4)
    total = RiskSum([stats.gamma(2), stats.gamma(3)], FREE)
    assert total.expect(lambda x: x > 28) == approx(stats.gamma(5).sf(28), rel=1e-4)


def test_the_range_over_copulas_with_few_atoms():
    assert pwl.dependence_range([stats.bernoulli(0.01)] * 2, 0.99).worst == 1
    risks = [steps([0, size], 0.5) for size in (3, 3, 2, 2, 2)]
    assert pwl.dependence_range(risks, 0.01).worst == approx(6)


def test_a_huge_offset():
    risks = [stats.norm(1e8, 1), stats.norm(), stats.norm()]
    total = RiskSum(risks, copulas.Gaussian(correlations(0.5, -0.2, 0.3)))
    assert total.value_at_risk(0.99) == approx(100000004.77, rel=1e-8)
    assert total.sf(100000004.77) == approx(stats.norm.sf(4.77, 0, 4.2**0.5), rel=1e-4)


def test_wide_discrete_supports_take_little_memory():
    tracemalloc.start()
    found = RiskSum([stats.nbinom(2, 2 / (2e4 + j)) for j in range(40)], FREE).value_at_risk(0.99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == approx(stats.nbinom(80, 2 / (2e4 + 19.5)).ppf(0.99), rel=1e-4) and peak < 5e8


def test_loans_under_a_t_copula():
    pairs = zip((100, 250.5, 40, 40, 700), (0.02, 0.01, 0.05, 0.05, 0.003), strict=True)
    loans = [steps([0, size], chance) for size, chance in pairs]
    risk = RiskSum(loans, copulas.StudentT(0.3, 4)).risk(0.99)
    assert (risk.value_at_risk, risk.tvar) == approx((250.5, 480.566), rel=1e-4)


def test_very_heavy_tails():
    total = RiskSum([stats.t(0.5)] * 3, copulas.StudentT(0.3, 0.5))
    assert total.value_at_risk(0.99) == approx(2253.31, rel=1e-4)
    assert np.isfinite(RiskSum([stats.lognorm(12), stats.expon()], FREE).var())


def test_risks_that_hedge_each_other():
    risks = [stats.norm()] * 5
    assert RiskSum(risks, copulas.Gaussian(-0.2)).value_at_risk(0.99) == approx(2.32635, rel=1e-4)
    assert RiskSum(risks, copulas.Gaussian(-0.25)).risk(0.99)[:2] == approx((0, 0), abs=1e-9)


def test_a_spectrum_that_is_unbounded_at_one():
    total = RiskSum([stats.expon()] * 2, FREE)
    assert total.spectral(lambda p: 0.5 * (1 - p) ** -0.5) == approx(3.311359, rel=1e-4)


def test_poisson_compounds_add_up():
    pairs = (0.25, 4), (0.05, 20), (0.05, 100)
    parts = [Compound(stats.poisson(n), stats.expon(scale=s)) for n, s in pairs]
    assert RiskSum(parts, FREE).risk(0.995)[:2] == approx((235.7965, 338.2621), rel=1e-4)


def test_a_truncated_severity():
    claim = stats.truncate(stats.exp(stats.Normal(mu=2, sigma=0.7)), lb=10)
    year = Compound(stats.poisson(10), claim, attachment=10, limit=100)
    assert year.risk(0.995)[:2] == approx((188.0757, 208.5329), rel=1e-4)


def test_bounds_with_claims_of_both_signs():
    claims = pwl.compress((50 - np.random.default_rng(0).gamma(3, 100, 2000)).round())
    low, high = Compound(stats.poisson(0.02), claims).bounds.tvar(0.9998)
    assert low <= 15.5926 <= high


def test_bounds_through_a_layer_hold_or_refuse():
    sample = np.random.default_rng(0).lognormal(0, 1.5, 2000)
    with pytest.raises(ValueError, match="does not pass through a layer"):
        RiskSum([pwl.compress(sample).layer(5, 20)] * 2, FREE).bounds.tvar(0.99)
    layer = pwl.WassersteinCompressor(absolute=1e-3).compress(sample).layer(5, 20)
    low, high = RiskSum([layer] * 2, FREE).bounds.tvar(0.99)
    assert 22 < low <= 22.52636 <= high < 23


def test_bounds_count_the_error_of_an_inner_sum():
    inner = RiskSum([stats.gamma(1), stats.gamma(2)], FREE)
    low, high = RiskSum([inner, stats.gamma(3)], FREE, rtol=0.01).bounds.stop_loss(35)
    truth = 6 * stats.gamma(7).sf(35) - 35 * stats.gamma(6).sf(35)
    assert low <= truth <= high
