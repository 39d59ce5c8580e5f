"""Sums against values that were computed without this package."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

import pwl_numba as pwl
from asv_bench.benchmarks.books import BOOKS, CORR, insurer, lognormals
from pwl_numba import RiskSum, copulas
from tests import data
from tests.aggregation import known

FREE = copulas.Independence()
exact = pwl.PiecewiseLinear.from_sample
LEVELS = 1 / (1 + np.exp(-np.linspace(-6.9, 9.2, 120)))
FACTORS = [
    *(
        copulas.Clayton(2),
        copulas.Gumbel(1.05),
        copulas.Gumbel(3),
        copulas.Frank(6),
        copulas.Joe(2),
    ),
    *(copulas.AliMikhailHaq(0.8), copulas.Gaussian(0.6), copulas.Gaussian(-0.7)),
    *(copulas.Survival(copulas.Clayton(1)), copulas.Survival(copulas.Gumbel(2))),
]


@pytest.mark.parametrize("name", BOOKS)
def test_reference_books(name):
    marginals, copula, var, tvar = BOOKS[name]
    risk = RiskSum(marginals, copula).risk([0.995, 0.99])
    # The insurer's references are simulated, with standard errors of up to 6e-5.
    method, rel = ("lines", 2.5e-4) if "insurer" in name else ("convolution", 1e-6)
    assert (risk.value_at_risk[0], risk.tvar[1]) == approx((var, tvar), rel=rel)
    assert risk.converged.all() and set(risk.method) == {method}


def test_lines_and_convolution_agree():
    a, b = (
        RiskSum(insurer(), copulas.Gaussian(0.3), method=m, rtol=1e-3)
        for m in ("lines", "convolution")
    )
    x, y = a.risk([0.01, 0.6, 0.995]), b.risk([0.01, 0.6, 0.995])
    assert np.all(np.abs(x.tvar - y.tvar) <= 2 * x.tvar_error + y.tvar_error)
    assert x.value_at_risk == approx(y.value_at_risk, rel=1e-3)
    assert a.tvar(0.01, "lower") == approx(b.tvar(0.01, "lower"), rel=1e-3)


def test_the_claims_book_against_a_simulation():
    lines = [pwl.compress((x := data.shared(name)) / x.mean()) for name in data.CLAIMS[:3]]
    total = RiskSum(lines, copulas.Gumbel(1.5))
    draws, risk = total.rvs(2_000_000, 0), total.risk(0.995)
    assert risk.converged and np.mean(draws > risk.value_at_risk) == approx(0.005, rel=0.035)
    assert np.maximum(draws - risk.value_at_risk, 0).mean() == approx(
        0.005 * (risk.tvar - risk.value_at_risk), rel=0.08
    )


@pytest.mark.parametrize("copula", FACTORS, ids=repr)
def test_each_factor_against_the_copulas_own_cdf(copula):
    pair = stats.lognorm(0.8), stats.gamma(2)
    total = RiskSum(pair, copula, method="convolution", rtol=1e-6)
    for s in (1.5, 6, 14):
        assert total.sf(s) == approx(known.Pair(*pair, copula).sf(s), rel=2e-6)


def coverage(seeds):
    ratios = []
    for seed in seeds:
        marginals, copula, truth = known.random_case(seed)
        q = [0.999, 0.7, 0.3, 0.01, 1e-5, 0.005][seed // 8 % 6]
        total, x = RiskSum(marginals, copula, rtol=1e-3), truth.isf(q)
        with warnings.catch_warnings(action="ignore"):
            found, risk, tvar = total.estimate(x), total.risk(1 - q), x + truth.excess(x) / q
        ratios += [abs(found.sf - truth.sf(x)) / (found.error + 1e-15)]
        ratios += [
            abs(risk.value_at_risk - x) / (risk.value_at_risk_error + 1e-12 * abs(x) + 1e-300)
        ]
        ratios += [
            0
            if tvar == risk.tvar
            else abs(risk.tvar - tvar) / (risk.tvar_error + 1e-10 * abs(tvar))
        ]
    return np.array(ratios)


@pytest.mark.slow
def test_reported_errors_cover_the_truth():
    ratios = coverage(range(720))
    assert np.mean(ratios <= 1) >= 0.95 and ratios.max() < 10


def test_discrete_sums_are_exact():
    total = RiskSum([stats.binom(5, 0.3), stats.binom(7, 0.3)], FREE)
    assert total.cdf(3) == approx(stats.binom(12, 0.3).cdf(3), rel=1e-13)
    assert total.tvar(0.99) == approx(8.14, abs=0.005)
    assert RiskSum([exact([0.4, 1.3]), exact([0.7, 1.9])], FREE).cdf(2.0) == 0.5
    tenths = RiskSum([exact([0.1, 5]), exact([0.2, 7])], FREE)
    assert tenths.cdf(0.3) == 0.25 and tenths.ppf([0.25, 0.5, 0.75]) == approx(
        [0.3, 5.2, 7.1], rel=1e-15
    )
    large = RiskSum([stats.poisson(3000)] * 40, FREE)
    assert np.array_equal(large.ppf(LEVELS), stats.poisson(120_000).ppf(LEVELS))


@pytest.mark.parametrize(
    "copula",
    [
        copulas.Gumbel(2),
        copulas.Frank(-3),
        copulas.StudentT(0.4, 3),
        copulas.Countermonotone(),
        copulas.Comonotone(),
    ],
    ids=repr,
)
def test_discrete_pairs_against_the_copulas_rectangles(copula):
    first, second, k = stats.poisson(2), stats.nbinom(2, 0.5), np.arange(60)
    cdf = copula.cdf(np.stack(np.meshgrid(first.cdf(k), second.cdf(k), indexing="ij"), axis=-1))
    mass = np.diff(np.diff(cdf, axis=0, prepend=0), axis=1, prepend=0).clip(0)
    truth, total = (
        exact((k[:, None] + k).ravel(), weights=mass.ravel()),
        RiskSum([first, second], copula),
    )
    assert np.array_equal(total.ppf(LEVELS), truth.ppf(LEVELS))
    assert total.tvar([0.3, 0.99]) == approx(truth.tvar([0.3, 0.99]), rel=1e-6)
    assert total.cdf(4) == approx(truth.cdf(4), rel=1e-6)
    assert total.var() == approx(truth.var(), rel=1e-4)


def test_integer_risks_along_lines():
    total = RiskSum([stats.poisson(k + 1) for k in range(8)], copulas.Gaussian(CORR), rtol=1e-3)
    draws, risk = exact(total.rvs(400_000, 0)), total.risk([0.5, 0.9, 0.99])
    assert (
        np.array_equal(risk.value_at_risk, draws.ppf([0.5, 0.9, 0.99]))
        and risk.method[0] == "lines"
    )
    assert risk.tvar == approx(draws.tvar([0.5, 0.9, 0.99]), rel=3e-3)


def test_the_lattice_leaks_no_mass():
    total = RiskSum([stats.uniform()] * 2, FREE, method="convolution")
    assert total.cdf([1.3, 1.8]) == approx([0.755, 0.98], rel=0, abs=2e-14)


@pytest.mark.parametrize("method", ["auto", "aep"])
@pytest.mark.parametrize(("dim", "s"), [(2, 1.3), (3, 1), (3, 2.5), (4, 0.001)])
def test_uniforms_are_within_their_reported_error(dim, s, method):
    total = RiskSum([stats.uniform()] * dim, FREE, method=method, max_evaluations=2 * 10**6)
    # Of four, the cdf is 4e-14, where the allowance for rounding alone exceeds the tolerance.
    with warnings.catch_warnings(action="ignore" if method == "aep" or dim == 4 else "error"):
        found = total.estimate(s)
    assert abs(found.cdf - stats.irwinhall(dim).cdf(s)) <= found.error + 1e-15 * found.cdf


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lines"}, {"method": "qmc", "rtol": 1e-3}, {"method": "aep", "rtol": 1e-3}],
)
def test_a_rare_catastrophe_counts(options):
    copula = copulas.Gaussian(0) if options.get("method") == "lines" else FREE
    total = RiskSum([stats.gamma(4), exact([0, 1e6], weights=[1 - 1e-8, 1e-8])], copula, **options)
    usual = 4 * stats.gamma(5).sf(stats.gamma(4).ppf(0.99)) / 0.01
    assert total.tvar(0.99) == approx(usual + 1, rel=total.rtol)


def test_two_heavy_tails():
    total, truth = RiskSum([stats.cauchy(0, 1), stats.cauchy(5, 2)], FREE), stats.cauchy(5, 3)
    assert total.cdf([-300, 0, 5, 40]) == approx(truth.cdf([-300, 0, 5, 40]), rel=1e-4)
    assert total.ppf([0.01, 0.7]) == approx(truth.ppf([0.01, 0.7]), rel=1e-4)
    assert (total.tvar(0.9), total.tvar(0.1, "lower"), total.var()) == (np.inf, -np.inf, np.inf)


def test_a_whole_distribution():
    total, truth = (
        RiskSum([stats.gamma(2), stats.gamma(0.5), stats.gamma(3)], FREE),
        stats.gamma(5.5),
    )
    x = truth.ppf([0.01, 0.5, 0.9999])
    assert total.pdf(x) == approx(truth.pdf(x), rel=1e-4) and total.pdf(-1) == 0
    assert total.logsf(x) == approx(truth.logsf(x), rel=1e-4)
    assert total.std() == approx(truth.std()) and total.expect(np.square) == approx(
        truth.moment(2), rel=1e-4
    )
    assert total.spectral(lambda p: 3 * p * p) == approx(
        truth.expect(lambda v: 3 * v * truth.cdf(v) ** 2), rel=1e-4
    )
    for start, width in [(4, 3), (25, 5)]:
        assert total.layer(start, width).mean() == approx(
            integrate.quad(truth.sf, start, start + width)[0], rel=2e-3
        )


@pytest.mark.parametrize(
    "copula",
    [copulas.Gaussian(CORR), copulas.Gaussian(0.4), copulas.Gaussian(1)],
    ids=["matrix", "one", "all"],
)
def test_variance_of_lognormals(copula):
    s = np.linspace(0.3, 1.2, 8)
    means = np.exp(s * s / 2)
    expected = means @ np.expm1(copula._matrix(8) * np.outer(s, s)) @ means
    assert RiskSum(lognormals(8), copula).var() == approx(expected, rel=1e-6)


def test_variance_under_other_copulas():
    assert RiskSum([stats.t(5)] * 8, copulas.StudentT(CORR, 5)).var() == approx(
        CORR.sum() * 5 / 3, rel=1e-5
    )
    for copula in (*FACTORS, copulas.Frank(-4), copulas.Countermonotone()):
        u = (np.arange(400) + 0.5) / 400  # Hoeffding's formula
        covariance = copula.cdf(np.stack(np.meshgrid(u, u), axis=-1)).mean() - 0.25
        assert RiskSum([stats.uniform()] * 2, copula).var() == approx(
            1 / 6 + 2 * covariance, abs=1e-5
        )


@pytest.mark.parametrize(
    "copula", [copulas.Gumbel(1.5), copulas.StudentT(0.4, 5), copulas.Comonotone()], ids=repr
)
def test_answers_do_not_depend_on_what_was_asked_before(copula, monkeypatch):
    def new():
        return RiskSum(lognormals(4), copula, rtol=1e-3)

    used = new()
    used.to_pwl(0.01), used.sf([3, 30]), used.tvar([0.5, 0.9, 0.999])
    expected = used.risk(0.99), used.estimate(12), used.ppf([0.3, 0.8])[1]
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert (new().risk(0.99), new().estimate(12), new().ppf(0.8)) == expected


@pytest.mark.parametrize("name", ["10 lognormals, Gumbel", "insurer, Gaussian"])
def test_tables(name):
    total = RiskSum(*BOOKS[name][:2], rtol=1e-3 if "insurer" in name else 1e-5)
    table, risk = total.to_pwl(3e-3), total.risk(LEVELS[:110])
    assert table.ppf(LEVELS[:110]) == approx(risk.value_at_risk, rel=3e-3)
    assert table.tvar(LEVELS[:110]) == approx(risk.tvar, rel=3e-3) and table.x.size < 300


def test_many_risks():
    total = RiskSum(
        [stats.norm(k % 3, 1 + k % 2) for k in range(500)], copulas.Gaussian(0.3), rtol=1e-3
    )
    assert total.ppf(0.995) == approx(
        stats.norm(499, (0.3 * 750**2 + 0.7 * 1250) ** 0.5).ppf(0.995), rel=1e-3
    )


def test_labels_are_matched_by_name():
    risks, order = dict(zip("abc", insurer(), strict=False)), ["c", "a", "b"]
    frame = pd.DataFrame(CORR[:3, :3], list(risks), list(risks))
    expected = RiskSum(risks.values(), copulas.StudentT(CORR[:3, :3], 4), rtol=1e-2).tvar(0.9)
    for corr in (frame.loc[order, order], frame.loc[:, order].astype("f4")):
        total = pickle.loads(
            pickle.dumps(RiskSum(risks, copulas.Survival(copulas.StudentT(corr, 4)), rtol=1e-2))
        )
        assert total.names == ("a", "b", "c") and total.tvar(0.9) == expected
    with pytest.raises(ValueError, match="no label 'z'"):
        RiskSum(dict(zip("abz", insurer(), strict=False)), copulas.Gaussian(frame))


def test_singular_matrices():
    root = np.array([[1, 0], [0, 1], [0.6, 0.8], [1, 0]])
    total = RiskSum([stats.norm()] * 4, copulas.Gaussian(root @ root.T))
    assert total.ppf(0.99) == approx(
        np.linalg.norm(root.sum(axis=0)) * stats.norm.ppf(0.99), rel=1e-4
    )
    hedge = RiskSum([stats.norm(0, 3), stats.norm()], copulas.Gaussian(-1), rtol=1e-2)
    assert hedge.sf(2) == approx(stats.norm.sf(1), rel=1e-2)
    with pytest.raises(ValueError, match=r"smallest eigenvalue is -0\.8.*multiply .* by 0\.5555"):
        copulas.Gaussian(np.where(np.eye(3), 1, -0.9))


@pytest.mark.parametrize(
    ("method", "copula"), [("convolution", copulas.Gumbel(2)), ("lines", copulas.StudentT(0.3, 4))]
)
def test_a_budget_that_is_too_small_warns(method, copula):
    seen = []
    total = RiskSum(
        lognormals(5),
        copula,
        method=method,
        rtol=1e-11,
        max_evaluations=1000,
        progress=lambda *a: seen.append(a),
    )
    with pytest.warns(pwl.AccuracyWarning):
        risk = total.risk(0.99)
    assert seen and not risk.converged and risk.tvar_error > 1e-11 * risk.tvar
    with pytest.raises(ValueError, match="needs"):
        RiskSum(lognormals(2), copulas.Clayton(1e6), method=method)
