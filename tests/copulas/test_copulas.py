import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

from pwl_numba import copulas as C
from pwl_numba.copulas.special import log_gamma_quantile, t_cdf, t_ppf

ORDINARY = [
    *(C.Independence(), C.Comonotone(), C.Countermonotone(), C.Clayton(1.2), C.Clayton(7)),
    *(C.Gumbel(1.7), C.Frank(5), C.Frank(-4), C.Joe(2.5), C.AliMikhailHaq(0.7)),
    *(C.AliMikhailHaq(-1), C.Gaussian(0.6), C.Gaussian(-0.9), C.StudentT(0.3, 3)),
    *(C.Survival(C.Clayton(2)), C.Survival(C.Gumbel(2)), C.Survival(C.StudentT(0.5, 5))),
]
EXTREME = [
    *(C.Clayton(0), C.Clayton(1e-12), C.Clayton(1e4), C.Gumbel(1), C.Gumbel(3000), C.Frank(0)),
    *(C.Frank(1e-9), C.Frank(2000), C.Frank(-2000), C.Joe(1), C.Joe(3000), C.AliMikhailHaq(0)),
    *(C.AliMikhailHaq(1 - 1e-9), C.Gaussian(1), C.Gaussian(-1), C.StudentT(0.999, 0.5)),
]
every = pytest.mark.parametrize("copula", ORDINARY + EXTREME, ids=repr)


def test_known_values():
    extreme = [C.Clayton(1e4), C.Gumbel(3000), C.Frank(80), C.Clayton(1e-12)]
    assert [c.cdf([0.5, 0.5]) for c in extreme] == approx(
        [0.499965, 0.49992, 0.491336, 0.25], abs=5e-7
    )
    assert C.Clayton(1).cdf([0.5] * 3) == approx(0.25)
    for copula in (C.Gaussian(0.5), C.StudentT(0.5, 4)):
        for dim, tolerance in [(2, 1e-10), (3, 1e-9), (4, 1e-8), (6, 1e-5)]:
            assert copula.cdf([0.5] * dim) == approx(1 / (dim + 1), abs=tolerance)
        assert copula.cdf([0.5] * 6) == copula.cdf([0.5] * 6)


def test_textbook_formulas():
    u, v = np.random.default_rng(0).random((2, 50))
    formulas = {
        C.Clayton(3): (u**-3 + v**-3 - 1) ** (-1 / 3),
        C.Gumbel(2): np.exp(-np.hypot(np.log(u), np.log(v))),
        C.Joe(2): 1 - np.sqrt((1 - u) ** 2 + (1 - v) ** 2 - ((1 - u) * (1 - v)) ** 2),
        C.Survival(C.Clayton(1)): u + v - 1 + 1 / (1 / (1 - u) + 1 / (1 - v) - 1),
    }
    for t in (0.9, -0.9):
        formulas[C.Frank(5 * t)] = -np.log1p(
            np.expm1(-5 * t * u) * np.expm1(-5 * t * v) / np.expm1(-5 * t)
        ) / (5 * t)
        formulas[C.AliMikhailHaq(t)] = u * v / (1 - t * (1 - u) * (1 - v))
        formulas[C.Gaussian(t)] = stats.multivariate_normal(cov=[[1, t], [t, 1]]).cdf(
            stats.norm.ppf([u, v]).T
        )
    for copula, expected in formulas.items():
        assert copula.cdf(np.column_stack((u, v))) == approx(expected, abs=1e-10), copula


def test_correlation_matrix():
    corr, u = np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]]), np.array([0.9, 0.2, 0.6])
    peer = stats.multivariate_t(shape=corr, df=4).cdf(
        stats.t(4).ppf(u), maxpts=10**6, random_state=0
    )
    copula = C.StudentT(corr, 4)
    assert copula.cdf(u) == approx(peer, abs=1e-5)
    assert (copula.rvs(50_000, random_state=0) <= u).all(axis=1).mean() == approx(peer, abs=0.006)
    assert np.array(C.Gaussian.from_kendall_tau(copula.kendall_tau()).corr) == approx(corr)


@every
def test_boundaries(copula):
    points = [[0, 0.3], [1, 0.3], [0.3, 1], [1, 1], [np.nan, 0.5]]
    np.testing.assert_equal(copula.cdf(points), [0, 0.3, 0.3, 1, np.nan])
    assert np.isfinite(copula.cdf([[1e-300, 1e-300], [1 - 1e-16, 1 - 1e-16]])).all()
    assert pickle.loads(pickle.dumps(copula)) == copula


@every
def test_samples_match_cdf_and_tau(copula):
    dim = 2 if getattr(copula, "corr", 0) < 0 else copula.dim or 3
    draws, points = copula.rvs(40_000, dim, 1), np.random.default_rng(2).random((8, dim)) ** 0.5
    assert np.array_equal(draws, copula.rvs(40_000, dim, 1))
    assert (draws <= points[:, None]).all(axis=2).mean(axis=1) == approx(
        copula.cdf(points), abs=0.01
    )
    assert stats.kstest(draws[:, 1], "uniform").statistic < 0.01
    assert stats.kendalltau(*draws.T[:2]).statistic == approx(copula.kendall_tau(), abs=0.012)


@every
@pytest.mark.parametrize("upper", [False, True])
def test_conditionals_average_to_the_joint_tail(copula, upper):
    w = np.random.default_rng(0).random((copula._inputs(2), 60_000))
    expected = copula.cdf([0.7, 0.4]) - 0.1 if upper else copula.cdf([0.3, 0.6])
    with np.errstate(all="ignore"):
        draw = copula._draw(w, 1 - w, 2, upper)
        for i, own, other in [(0, 0.3, 0.6), (1, 0.6, 0.3)]:
            values = draw.conditional(i, np.full(60_000, own)) * (draw.tails[1 - i] < other)
            assert values.mean() == approx(expected, abs=0.007)


@pytest.mark.parametrize(
    "family", [C.Clayton, C.Gumbel, C.Frank, C.Joe, C.AliMikhailHaq, C.Gaussian]
)
def test_from_kendall_tau(family):
    for tau in (0, 1e-4, 0.1, 0.33):
        assert family.from_kendall_tau(tau).kendall_tau() == approx(tau, abs=1e-11)
    assert C.Frank.from_kendall_tau(-0.5).theta == approx(-5.7363, abs=1e-4)


@pytest.mark.parametrize("shape", [0.1, 1, 30, 1e6, 1e9])
def test_gamma_quantile(shape):
    w = np.random.default_rng(0).random(500)
    assert stats.gamma(shape).cdf(np.exp(log_gamma_quantile(shape, w, 1 - w))) == approx(
        w, abs=1e-9
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: C.Gumbel(0.5), "theta from 1"),
        (lambda: C.Clayton(np.inf), "finite"),
        (lambda: C.Clayton.from_kendall_tau(-0.2), "reaches tau"),
        (lambda: C.Frank(-1).rvs(5, 3), "exactly 2"),
        (lambda: C.Gaussian(-0.9).cdf([0.5] * 3), "at least -0.5"),
        (lambda: C.Gaussian([[1, 2], [2, 1]]), "covariances"),
        (lambda: C.Gaussian([[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: C.Gaussian(np.where(np.eye(3), 1, -0.9)), "positive semidefinite"),
        (lambda: C.StudentT(0.5, 0), "df"),
        (lambda: C.Survival("Clayton"), "copulas"),
        (lambda: C.Independence().cdf([0.5, 50]), "between 0 and 1"),
        (lambda: C.Independence().cdf(0.5), "two or more"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("corr", "df"), [(-0.6, 0.2), (0, 0.2), (0.95, 0.3), (-0.9, 4)])
def test_t_cdf_with_few_degrees_of_freedom(corr, df):
    def given(w, y):
        x = max(stats.t.ppf(w, df), -1e100)
        return stats.t.cdf(
            (y - corr * x) / np.sqrt((df + x * x) * (1 - corr**2) / (df + 1)), df + 1
        )

    for u, v in [(0.3, 0.6), (0.8, 0.55), (0.97, 0.9), (0.45, 0.9)]:
        steep = [w for w in (v, 1 - v, 0.5) if w < u]
        expected = integrate.quad(
            given, 1e-13, u, (stats.t.ppf(v, df),), points=steep, epsabs=1e-11
        )
        assert C.StudentT(corr, df).cdf([u, v]) == approx(expected[0], abs=1e-9)


@pytest.mark.parametrize("df", [0.2, 1, 5, 30, 300, 1e4, 1e9])
def test_t_quantiles_at_the_edges(df):
    p = 0.1 ** np.arange(1, min(300, 250 * df))
    assert t_cdf(t_ppf(p, df), df) == approx(p, rel=1e-9, abs=0)
    assert t_ppf(np.array([0, 5e-324, 1]), df).clip(-1, 1).tolist() == [-1, -1, 1]


def test_survival_of_a_symmetric_copula_is_itself():
    assert C.Survival(C.Gaussian(0.3)).cdf([0.01] * 7) == approx(5.8e-7, rel=0.01)
    assert C.Survival(C.Independence()).cdf([0.01] * 20) == approx(1e-40, rel=1e-9, abs=0)


def test_single_precision_correlations():
    data = np.random.default_rng(0).normal(size=(6, 4)).astype("f4")  # singular, too
    corr = np.corrcoef(data, dtype="f4")
    assert np.array(C.Gaussian(corr).corr) == approx(corr, abs=1e-5)
