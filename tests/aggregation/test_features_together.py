"""Models in which several features meet, against figures that were found in other ways."""

import math
import pickle
import re

import numpy as np
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas
from pwl_numba import as_distribution as law
from pwl_numba.distortions import ProportionalHazard
from pwl_numba.reinsurance import ExcessOfLoss, Programme, QuotaShare, StopLoss

FREE = copulas.Independence()
sample = pwl.PiecewiseLinear.from_sample


def through(treaty, gross):
    return Programme({"x": treaty}).apply(gross)


def near(value, rel=1e-4):
    return pytest.approx(value, rel=rel)


def test_a_net_has_far_quantiles_and_can_be_added():
    gross = Compound(stats.poisson(1), sample([3e6, 9e6]))
    net = through(ExcessOfLoss(4e6, 4e6, 1, 2e6, [1]), gross).net
    assert net.isf(1e-9) == near(76e6)
    assert RiskSum([net, net], FREE).risk(0.9999)[:2] == near((50e6, 53.316e6))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e9])
def test_atoms_stay_on_their_side_after_a_change_of_sign(unit):
    gross = Compound(stats.poisson(2), 10 * unit)
    result = 20 * unit - through(StopLoss(15 * unit, 30 * unit), gross).ceded["x"]
    assert result.cdf(15 * unit) == near(0.593994)
    assert result.to_pwl().mean() == near(12.1048 * unit)
    assert result.given_above(5 * unit).mean() == near(18 * unit)


def test_a_table_keeps_an_inner_atom_after_a_change_of_sign():
    result = 10 - Compound(stats.poisson(1), stats.norm(1, 2))
    assert result.to_pwl().cdf(9.99) == near(0.45886, 1e-3)


def test_amounts_that_are_equal_on_paper_are_tied():
    risk = sample([0.2, 0.4, 0.7], weights=[5, 3, 2])
    total = RiskSum([risk, risk], FREE)
    assert total.layer(0.6, 0.2).cdf(0) == near(0.55)
    assert (1e9 + total).cdf(1e9 + 0.6) == near(0.55)
    assert (0.1 * sample([3, 5])).cdf(0.3) == sample([0.4, 0.9]).layer(0.3).cdf(0.1) == 0.5
    tenths = 0.1 * law(stats.poisson(1.5))
    assert tenths.given_above(0.3).mean() == near(0.436805, 1e-6)
    assert tenths.cdf(0.3) == near(stats.poisson(1.5).cdf(3), 1e-12)
    assert tenths.layer(0.3, 0.2).cdf(0) == near(stats.poisson(1.5).cdf(3), 1e-12)


def test_densities_of_a_hedge_and_of_a_mixture():
    hedged = RiskSum([stats.norm(1, 1), stats.norm(0, 3)], copulas.Countermonotone())
    assert hedged.pdf([0, 1.5, 3]) == near(stats.norm(1, 2).pdf([0, 1.5, 3]))
    mixed = pwl.mixture([Compound(stats.poisson(2), stats.expon()), stats.norm(1, 7**0.5)])
    assert mixed.pdf(9) == near(0.00327066)


@pytest.mark.parametrize("threshold", [60, 200, 460, 650])
def test_an_exponential_has_no_memory_however_far_out(threshold):
    rest = law(stats.expon()).given_above(threshold)
    assert (rest.mean() - threshold, rest.var()) == near((1, 1), 1e-8)
    assert law(stats.expon()).stop_loss(threshold) / math.exp(-threshold) == near(1, 1e-8)


def test_a_condition_is_refused_where_its_tail_underflows():
    assert law(stats.norm()).given_above(36).mean() == near(36.0277351, 1e-8)
    with pytest.raises(ValueError, match="lower threshold"):
        law(stats.expon()).given_above(700)


def rare_count(mean):
    class Rare(stats.rv_discrete):
        def _pmf(self, k):
            return (1 - 5e-7) * stats.poisson.pmf(k, 2) + 5e-7 * stats.poisson.pmf(k, mean)

    return Rare()


def test_a_rare_far_part_of_a_count_is_found_or_reported():
    assert law(rare_count(1e5)).mean() == near(2.049999, 1e-8)
    with pytest.warns(pwl.InputWarning, match="5e-07 less than 1"):
        law(rare_count(1e8))


def test_a_strong_distortion_of_a_light_tail():
    total = Compound(stats.nbinom(1, 0.2), stats.expon(), rtol=2e-4)  # sf = 0.8 exp(-x / 5)
    assert total.spectral(ProportionalHazard(0.05)) == near(100 * 0.8**0.05, 4e-4)


def test_the_variance_of_a_conditional_sum():
    total = RiskSum([stats.norm(10, 1), stats.norm(1, 2)], copulas.Gaussian(0.5))
    exact = stats.truncnorm(4 / 7**0.5, np.inf, 11, 7**0.5).var()
    assert total.given_above(15).var() == near(exact)


def test_programmes_on_a_few_claim_sizes():
    claims = Compound(stats.poisson(0.1), sample([1e9, 3e9, 20e9], weights=[715, 226, 62]))
    stages = ExcessOfLoss(0, 2e9, 1, 0, [1]), QuotaShare(0.35), StopLoss(0, 10e9, 0.9)
    net = Programme(*({str(k): treaty} for k, treaty in enumerate(stages))).apply(claims).net
    assert net.spectral(ProportionalHazard(0.6)) == near(1.52993e8)
    claims = Compound(stats.poisson(0.1), sample([14.274, 19.156, 27.01, 40.218]))
    tower = {"a": ExcessOfLoss(0, 10, 1, 5), "b": ExcessOfLoss(10, 10, 0.5, 7)}
    means = Programme(tower, {"c": StopLoss(0, 50)}).apply(claims).to_frame()["mean"]
    assert means.iloc[1:].sum() == near(means.iloc[0])


def test_ordinary_models_give_no_warning():
    assert law(stats.lognorm(1, scale=1e7)).to_pwl().mean() == near(1e7 * math.exp(0.5), 1e-3)
    lines = [Compound(stats.poisson(2), stats.expon()), Compound(stats.poisson(5), stats.gamma(2))]
    together = RiskSum(lines, copulas.Comonotone()).ppf(1 - 1e-6)
    assert together == near(sum(line.ppf(1 - 1e-6) for line in lines))
    assert Compound(stats.nbinom(3, 0.6), -1 * law(stats.expon())).ppf(0.999999) == 0


def test_a_treaty_on_each_claim_takes_a_multiple_of_a_compound():
    claims, treaty = Compound(stats.poisson(3), stats.lomax(2.5, scale=10)), ExcessOfLoss(20, 100)
    exact = 3 * 11 / 1.5 * ((11 / 31) ** 1.5 - (11 / 131) ** 1.5)
    assert through(treaty, 1.1 * claims).ceded["x"].mean() == near(exact, 1e-8)
    with pytest.raises(TypeError, match="to each Compound that it is made of"):
        through(treaty, 5 + claims)


def test_the_remedy_for_a_price_that_rests_on_the_far_tail_works():
    def price(**settings):
        total = Compound(stats.poisson(2), stats.lognorm(2.5), **settings)
        return total.spectral(ProportionalHazard(0.5))

    with pytest.warns(pwl.AccuracyWarning, match="asked for; pass rtol=") as caught:
        price()
    rtol = float(re.search(r"rtol=(\S+)", str(caught[0].message))[1])
    assert price(rtol=rtol) == near(1858.6, rtol)


def test_a_part_whose_table_has_lost_its_mean_is_not_trusted(monkeypatch):
    part = Compound(stats.poisson(2), stats.expon())
    other = Compound(stats.poisson(3), stats.expon())
    broken = part._calculation()
    monkeypatch.setitem(vars(part), "_calculation", lambda *_: broken)
    monkeypatch.setattr(broken, "table", other._calculation().table)
    with pytest.warns(pwl.AccuracyWarning):
        RiskSum([part, stats.norm()], copulas.Clayton(1)).ppf(0.99)


def test_a_condition_warns_where_the_law_itself_has_no_digits():
    assert law(stats.fisk(3)).given_above(300).mean() == near(450)
    with pytest.warns(pwl.AccuracyWarning, match="loses its digits"):
        law(stats.fisk(3)).given_above(1e5)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy's newer distributions")
def test_a_pickled_model_keeps_the_parameters_of_a_normal():
    normal = stats.Normal(mu=100, sigma=20)
    risks = [normal, 2 * stats.Normal(mu=3, sigma=2), stats.Mixture([stats.Normal(mu=7), normal])]
    copy = pickle.loads(pickle.dumps(RiskSum(risks, FREE)))
    assert (copy.mean(), copy.marginals[0].std()) == near((159.5, 20), 1e-9)


@pytest.mark.slow
def test_hundreds_of_claims_in_a_layer_with_annual_terms():
    cover = Programme({"x": ExcessOfLoss(1, 2, 1, 60, [1] * 90)})
    risk = cover.apply(Compound(stats.poisson(815), stats.expon())).net.risk(0.995)
    rng = np.random.default_rng(0)
    years = np.concatenate([_simulated_nets(cover, rng) for _ in range(20)])
    assert risk.converged
    assert risk.value_at_risk == pytest.approx(np.quantile(years, 0.995), abs=1.5)


def _simulated_nets(cover, rng, years=10_000):
    period = np.repeat(np.arange(1, years + 1), rng.poisson(815, years))
    return cover.apply_to_events(period, rng.exponential(size=period.size), years)["net"]


def test_a_larger_budget_is_advised_only_where_it_helps():
    far = Compound(stats.poisson(2), stats.expon()).given_above(38)
    with pytest.warns(pwl.AccuracyWarning) as caught:
        far.tvar(0.99)
    assert "max_evaluations" not in str(caught[0].message)
    risks, copula = [stats.uniform(), stats.lomax(2)], copulas.Gumbel(2)
    with pytest.warns(pwl.AccuracyWarning, match="raise max_evaluations"):
        RiskSum(risks, copula, rtol=1e-8, max_evaluations=2000).risk(0.5)
    assert RiskSum(risks, copula, rtol=1e-8, max_evaluations=10**8).risk(0.5).converged


@pytest.mark.parametrize("share", [1 / 3, 1 / 7, 0.35])
def test_a_share_that_is_no_short_decimal_keeps_the_atoms(share):
    cover = Programme({"x": ExcessOfLoss(3, 2, share, 2, [1])})
    net = cover.apply(Compound(stats.poisson(3), stats.poisson(4))).net
    none_above_zero = math.exp(-3 * (1 - math.exp(-4)))
    assert net.cdf([0, 1]) == pytest.approx(none_above_zero * np.array([1, 1 + 12 * math.exp(-4)]))


def test_a_net_just_above_zero():
    cover = Programme({"x": ExcessOfLoss(0, 10, 1, 4, [])})
    net = cover.apply(Compound(stats.poisson(1.5), stats.lognorm(1, scale=5))).net
    assert net.cdf([0, 1e-9, 1e-7]) == pytest.approx(math.exp(-1.5), rel=1e-4)
