"""Every kind of marginal gives the right answer or a clear refusal."""

import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import pwl_numba as pwl
from pwl_numba import RiskSum, copulas
from pwl_numba.risks import moments
from pwl_numba.risks.sources import as_marginal

FREE = copulas.Independence()
needs_new_discrete = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy before 1.16")
#: Their cdf, quantiles or moments take SciPy seconds.
SLOW = {
    *("dpareto_lognorm", "gausshyper", "geninvgauss", "genhyperbolic", "irwinhall", "kappa4"),
    *("ksone", "kstwo", "levy_stable", "norminvgauss", "recipinvgauss", "studentized_range"),
    *("vonmises", "vonmises_line"),
}
EVERY = [
    pytest.param(name, shapes, id=name, marks=[pytest.mark.slow] * (name in SLOW))
    for name, shapes in distcont + distdiscrete
    if isinstance(name, str)
]


@pytest.mark.filterwarnings("ignore:Infinite values encountered in scipy")  # the NaN is replaced
@pytest.mark.parametrize(("name", "shapes"), EVERY)
def test_every_distribution_in_scipy(name, shapes):
    law = getattr(stats, name)(*shapes)
    risk, levels = as_marginal(law, "risk"), np.array([0.013, 0.41, 0.93])
    with warnings.catch_warnings(action="ignore"):
        x, mean, variance = law.ppf(levels), law.mean(), law.var()
    between = x + 0.4 * hasattr(law.dist, "pmf")
    assert risk.quantile(levels, False) == approx(x)
    assert risk.quantile(1 - levels, True) == approx(x, rel=1e-5)
    assert risk.tail(between, True) == approx(law.sf(x), abs=1e-9)
    far = risk.tail(risk.median + risk.spread * np.geomspace(1, 1e12, 13), True)
    assert np.all(np.diff(far) <= 1e-11)
    if np.isfinite(mean):
        assert risk.mean == approx(mean, rel=1e-6, abs=1e-9)
        parity = between + risk.excess(between, True) - risk.excess(between, False)
        assert parity == approx(mean, rel=1e-6, abs=1e-3 if name == "levy_stable" else 1e-8)
    if np.isfinite(variance):
        assert risk.variance == approx(variance, rel=1e-5)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.invweibull(0.8), np.inf),
        (stats.levy_l(), -np.inf),
        (stats.t(1), np.nan),
        (stats.skewcauchy(0.5), np.nan),
        (stats.lomax(1), np.inf),
        (stats.lomax(1.001), 1000),
        (stats.lognorm(12), np.exp(72)),
        (stats.zipf(1.5), np.inf),
        (stats.zipf(2.5, loc=0.1), 0.1 + special.zeta(1.5) / special.zeta(2.5)),
        (stats.geom(1e-9), 1e9),
        (stats.rv_discrete(values=([0.5, 7.25], [0.25, 0.75])), 5.5625),
    ],
)
def test_means_follow_the_tail(law, mean):
    assert as_marginal(law, "risk").mean == approx(mean, nan_ok=True)


def test_a_power_tail_of_integers():
    risk, k = as_marginal(stats.zipf(2.5), "risk"), np.array([3.0, 1e4, 1e7, 1e12])
    tail = special.zeta(2.5, k + 1) / special.zeta(2.5)
    assert risk.tail(k + 0.5, True) == approx(tail, rel=1e-6, abs=0)
    assert risk.quantile(tail * (1 + 1e-7), True) == approx(k, rel=1e-6)
    excess = special.zeta(1.5, k + 1) / special.zeta(2.5) - k * tail
    assert risk.excess(k, True) == approx(excess, rel=1e-5)


def test_a_shift_does_not_move_a_value_off_its_step():
    k = np.arange(8)
    risk = as_marginal(stats.poisson(3, loc=0.1), "risk")
    assert risk.tail(k + 0.1, False) == approx(stats.poisson(3).cdf(k))


@needs_new_discrete
def test_new_discrete_laws_are_steps():
    total = RiskSum([stats.Binomial(n=5, p=0.3), stats.Binomial(n=7, p=0.3)], FREE, rtol=1e-3)
    assert total.cdf(3) == approx(0.492516, rel=1e-3)
    total = RiskSum([stats.expon(), stats.Binomial(n=10, p=0.3)], FREE, rtol=1e-3)
    assert total.sf(6.5) == approx(0.0835, abs=1e-4)


@pytest.mark.parametrize(
    ("law", "sf"),
    [
        (stats.yulesimon(3), 0.0259),
        (stats.logser(0.6), 0.0284),
        (stats.hypergeom(30, 10, 8), 0.0433),
    ],
)
def test_old_discrete_laws_are_steps(law, sf):
    assert RiskSum([stats.expon(), law], FREE, rtol=1e-3).sf(6.5) == approx(sf, abs=1e-4)


def test_sums_over_edges_of_special_functions():
    heavy = RiskSum([stats.invweibull(0.8), stats.expon()], FREE)
    assert heavy.mean() == heavy.tvar(0.9) == np.inf
    pair = [stats.lognorm(1, scale=5), stats.norm(10, 1)]
    assert RiskSum(pair, copulas.StudentT(0.5, 5), rtol=1e-3).sf(50) == approx(0.0201, abs=1e-4)


def test_methods_that_disagree_are_refused():
    class Mixed:
        cdf, ppf = stats.expon().cdf, stats.expon(scale=1.1).ppf

    with pytest.raises(ValueError, match=r"marginals\[1\] disagree"):
        RiskSum([pwl.compress([1, 2]), Mixed()], FREE)


def test_atoms_of_a_users_class_are_found():
    class Often:
        def cdf(self, x):
            return np.where(x < 0, 0, 1 - 0.3 * np.exp(-np.abs(x)))

        def ppf(self, p):
            return stats.expon.isf(np.minimum((1 - p) / 0.3, 1))

    risk = as_marginal(Often(), "risk")
    assert (risk.atoms.values.tolist(), risk.atoms.mass, risk.mean) == (
        [0],
        approx(0.7),
        approx(0.3),
    )


@pytest.mark.parametrize("cv", [0.01, 0.6, 3])
@pytest.mark.parametrize("family", moments._FAMILIES)
def test_from_mean_and_cv(family, cv):
    if (family == "lomax" and cv < 1) or (family == "negative_binomial" and cv < 0.1):
        with pytest.raises(ValueError, match="has a cv"):
            pwl.from_mean_and_cv(family, 40, cv)
    else:
        law = pwl.from_mean_and_cv(family, 40, cv)._source
        assert (law.mean(), law.std()) == pytest.approx((40, 40 * cv))


@pytest.mark.parametrize(
    "body",
    [
        lambda: stats.lognorm(1),
        lambda: pwl.compress(pwl.examples.pareto(3000)),
        lambda: pwl.HermiteDensity([1, 0], 3, 2),
        lambda: pwl.Compound(stats.poisson(2), stats.expon()),
    ],
)
def test_a_splice_keeps_each_shape_on_its_own_side(body):
    body, tail = pwl.as_distribution(body()), stats.lomax(3, scale=5)
    joined = pwl.splice(body, tail, 4, 0.1)
    expected = 0.9 * body.cdf(2.5) / body.cdf(4), 0.9, 1 - 0.1 * tail.sf(9) / tail.sf(4)
    assert joined.cdf([2.5, 4, 9]) == pytest.approx(expected, rel=1e-4)
    assert joined.tvar(0.9) == pytest.approx(4 + 9 / 2, rel=1e-4)


def test_a_mixture_of_many_laws_shares_their_points():
    rng = np.random.default_rng(0)
    shapes, weights = rng.uniform(0.5, 30, 60), rng.dirichlet(np.ones(60))
    mixed = pwl.mixture(list(map(stats.gamma, shapes)), weights)
    assert mixed._marginal("").cuts(1).size < 60 * 68 / 5
    assert stats.gamma.sf(mixed.isf(1e-7), shapes) @ weights == pytest.approx(1e-7)
    pair = weights @ stats.gamma.sf(70, np.add.outer(shapes, shapes)) @ weights
    assert pwl.Compound(2, mixed).sf(70) == pytest.approx(pair, rel=1e-4)


def test_a_tail_at_the_edge_of_a_finite_variance():
    assert pwl.from_mean_and_cv("loglogistic", 1, 30).std() == pytest.approx(30)
    with pytest.warns(pwl.AccuracyWarning, match="taken as infinite"):
        pwl.as_distribution(stats.fisk(2.001)).std()
    largest = pwl.Compound(stats.poisson(2), stats.lomax(3.5, scale=30)).largest_claim
    with np.errstate(all="raise", under="ignore"):
        assert 0 < largest.layer(20, 20).std() < 10
