import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from pytest import approx
from scipy import optimize, special, stats

import pwl_numba as pwl
from pwl_numba import HermiteDensity
from pwl_numba.constraints import Linear, MomentCombination, Moments, Quantile, TailMean
from tests import data

fit = HermiteDensity.fit
SKEWED = 50 + 7 * np.random.default_rng(0).gamma(12, size=600)


def polynomials(z, degree):
    """The paper's He_k, from NumPy's."""
    norms = [(-1) ** k * math.exp(-math.lgamma(k + 1) / 2) for k in range(degree + 1)]
    return hermite_e.hermevander(z, degree) * norms


def integral(density, function, low=-np.inf, high=np.inf):
    """Integrate against the pdf with Gauss-Legendre panels."""
    low, high = (
        max(low, density.loc - 20 * density.scale),
        min(high, density.loc + 20 * density.scale),
    )
    nodes, weights = special.roots_legendre(12)
    edges = np.linspace(low, high, 601)
    half = (edges[1] - edges[0]) / 2
    x = edges[:-1, None] + half * (1 + nodes)
    return half * (function(x) * density.pdf(x) * weights).sum()


@pytest.fixture(scope="module")
def returns():
    return data.shared("sp500_returns", usecols=1)


def paper_constraints(returns):
    worst = np.sort(returns)[:13]
    return [], [Moments(4)], [Moments(4), TailMean(0.025, "lower", worst.mean(), worst[-1])]


def test_table_1(returns):
    density = fit(returns, constraints=[Moments(4)])
    assert (1e4 * density.mean(), 1e3 * density.std()) == approx((6.211, 6.931), abs=6e-4)
    assert density.stats("sk") == approx((-0.487, 1.340), abs=6e-4)


def test_tables_2_and_4(returns):
    fits = [
        fit(returns, constraints=each, nonnegative=False) for each in paper_constraints(returns)
    ]
    assert [each.smoothing for each in fits] == approx([0.0441, 0.0075, 0.0049], abs=1e-4)
    assert [1e8 * each.min_density for each in fits] == approx(
        [-0.0394, -0.1578, -0.7928], rel=0.025
    )


@pytest.mark.filterwarnings("ignore:the fit has collapsed.*constraints")
def test_table_3_and_the_density_that_it_lacks(returns):
    free, first, second = paper_constraints(returns)
    wide = {"extent": 10, "nonnegative": False}
    with pytest.warns(pwl.AccuracyWarning, match="collapsed"):
        assert fit(returns, constraints=free, **wide).smoothing == approx(1, abs=5e-4)
    assert fit(returns, constraints=first, **wide).smoothing == approx(0.9873, abs=1e-3)
    with pytest.raises(ValueError, match="no smoothing"):
        fit(returns, constraints=second, **wide)
    z = np.linspace(-30, 30, 60_001)
    for extent in (6, 10):
        density = fit(returns, constraints=second, extent=extent)
        assert (polynomials(z, 60) @ density.coefficients * stats.norm.pdf(z)).min() >= -1e-13
        standard = (returns - returns.mean()) / returns.std()
        for k in range(5):
            moment = integral(density, lambda x, k=k: ((x - returns.mean()) / returns.std()) ** k)
            assert moment == approx(np.mean(standard**k), abs=1e-9)
        tail = second[1]
        assert integral(density, np.ones_like, high=tail.quantile) == approx(0.025, abs=1e-11)
        assert integral(density, lambda x: x, high=tail.quantile) / 0.025 == approx(
            tail.value, rel=1e-9
        )


@pytest.mark.parametrize(("size", "degree"), [(3, 1), (700, 7), (70_001, 60), (50, 200)])
def test_coefficients_match_the_matrix(size, degree):
    sample, weights = np.random.default_rng(size).normal(size=size), np.arange(size) % 3 + 0.5
    for w in (None, weights):
        mean = np.average(sample, weights=w)
        z = (sample - mean) / np.sqrt(np.average((sample - mean) ** 2, weights=w))
        density = fit(sample, degree=degree, smoothing=0, nonnegative=False, weights=w)
        assert density.coefficients == approx(np.average(polynomials(z, degree), 0, w), abs=1e-11)
        x = np.linspace(-9, 9, 1001)
        expected = polynomials(x, degree) @ density.coefficients * stats.norm.pdf(x)
        assert density.pdf(density.loc + density.scale * x) * density.scale == approx(
            expected, abs=1e-11
        )
        assert density.pdf([-np.inf, -1e300, 1e5]).tolist() == [0, 0, 0]


def test_equation_6_letter_for_letter():
    matrix, values, q = (
        np.random.default_rng(0).normal(size=(3, 20)),
        np.array([0.1, 0, -0.1]),
        0.02,
    )
    density = fit(
        SKEWED, degree=20, smoothing=q, constraints=[Linear(matrix, values)], nonnegative=False
    )
    k = np.arange(1, 21)
    u = density.sample_coefficients[1:] * (1 - q) / (1 - q + q * k * (k + 1))
    metric = np.diag(k / (1 - q + q * k * (k + 1)))
    gain = metric @ matrix.T @ np.linalg.inv(matrix @ metric @ matrix.T)
    assert density.coefficients[1:] == approx(u + gain @ (values - matrix @ u), abs=1e-13)


def test_nonnegative_fit_is_the_minimum():
    q, z = 1e-3, np.linspace(-9, 9, 1801)
    density = fit(SKEWED, degree=8, smoothing=q)
    rows = polynomials(z, 8) / np.linalg.norm(polynomials(z, 8), axis=1, keepdims=True)

    def objective(c):
        each = HermiteDensity(np.append(1, c), sample_coefficients=density.sample_coefficients)
        return (1 - q) * each.wisd + q * each.wisc

    positive = optimize.LinearConstraint(rows[:, 1:], -rows[:, 0])
    peer = optimize.minimize(
        objective, np.zeros(8), method="SLSQP", constraints=positive, tol=1e-14
    )
    assert fit(SKEWED, degree=8, smoothing=q, nonnegative=False).min_density < -1e-6
    assert objective(density.coefficients[1:]) == approx(peer.fun, rel=1e-4)


def test_wisd_and_wisc_are_the_integrals():
    density = fit(SKEWED[:40], degree=10, smoothing=0.01, nonnegative=False)
    naive = fit(SKEWED[:40], degree=10, smoothing=0, nonnegative=False)
    assert density.full_wisd(SKEWED[:40]) - naive.full_wisd(SKEWED[:40]) == approx(density.wisd)
    z = np.linspace(-14, 14, 100_001)
    slope = np.gradient(density.scale * density.pdf(density.loc + density.scale * z), z)
    assert (slope**2 / stats.norm.pdf(z)).sum() * (z[1] - z[0]) == approx(density.wisc, rel=1e-6)


def test_interface_against_quadrature():
    density = fit(SKEWED, constraints=[MomentCombination([[1]], [135])])
    for p in (1e-6, 0.3, 0.995):
        x = density.ppf(p)
        assert (density.cdf(x), density.isf(1 - p)) == approx((p, x), rel=1e-9)
        assert density.sf(x) == approx(integral(density, np.ones_like, low=x), rel=1e-9)
        assert density.tvar(p) == approx(integral(density, lambda t: t, low=x) / (1 - p), rel=1e-9)
        assert density.tvar(p, "lower") == approx(
            integral(density, lambda t: t, high=x) / p, rel=1e-7
        )
        assert density.stop_loss(x) == approx((1 - p) * (density.tvar(p) - x))
    central = [integral(density, lambda t, k=k: (t - 135) ** k) for k in (2, 3, 4)]
    expected = 135, central[0], central[1] / central[0] ** 1.5, central[2] / central[0] ** 2 - 3
    assert density.stats("mvsk") == approx(expected)
    assert density.moment(5) == approx(integral(density, lambda t: t**5))
    assert density.spectral(lambda p: 10.0 * (p > 0.9)) == approx(density.tvar(0.9))
    assert density.tvar([0, 1]) == approx([135, np.inf])
    np.testing.assert_equal(density.ppf([0, 1, 2, np.nan]), [-np.inf, np.inf, np.nan, np.nan])
    np.testing.assert_equal(density.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    assert stats.kstest(density.rvs(20_000, 0), density.cdf).statistic < 0.012
    assert pickle.loads(pickle.dumps(density)) == density
    assert density.plot(SKEWED).lines and "<svg" in density._repr_html_()


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_to_pwl(accuracy):
    density, levels = fit(SKEWED), special.expit(np.linspace(-13.8, 13.8, 2001))
    table = density.to_pwl(accuracy)
    assert table.mean() == approx(density.mean(), rel=1e-14)
    assert table.ppf(levels) == approx(density.ppf(levels), abs=accuracy * density.std() / 3)
    assert table.tvar(levels) == approx(density.tvar(levels), abs=accuracy * density.std() / 3)


def test_as_a_marginal():
    normal = fit(SKEWED, smoothing=1)
    total = pwl.RiskSum([normal, normal], pwl.copulas.Gaussian(0.5), rtol=1e-3)
    assert total.sf(350) == approx(
        stats.norm(2 * SKEWED.mean(), 3**0.5 * SKEWED.std()).sf(350), rel=1e-3
    )


def test_many_constraints_with_repeats():
    wanted = [
        Moments(2),
        Moments(4),
        TailMean(0.95),
        Quantile(0.95),
        TailMean(0.05, "lower"),
        Quantile(0.5, 131),
    ]
    wanted.append(MomentCombination([[0, 1]], [np.mean(SKEWED**2)]))
    density, exact = fit(SKEWED, constraints=wanted), pwl.PiecewiseLinear.from_sample(SKEWED)
    assert density.stats("mvsk") == approx(exact.stats("mvsk"), rel=1e-10)
    assert density.ppf([0.05, 0.5, 0.95]) == approx(
        [exact.ppf(0.05), 131, exact.ppf(0.95)], rel=1e-10
    )
    assert density.tvar(0.95) == approx(exact.tvar(0.95), rel=1e-10)
    assert density.tvar(0.05, "lower") == approx(exact.tvar(0.05, "lower"), rel=1e-10)


@pytest.mark.filterwarnings("ignore:the fit has collapsed")
@given(
    st.sampled_from(["normal", "uniform", "gaps", "counts", "atoms", "offset"]),
    st.sampled_from([5, 60, 1000]),
    st.sampled_from([2, 7, 30, 60, 120, "auto"]),
    st.sampled_from(["auto", 1e-4, 0.02]),
)
def test_any_fit_is_a_density(shape, size, degree, smoothing):
    density = fit(
        data.generated(shape, size),
        reference="normal",
        degree=degree,
        smoothing=smoothing,
        constraints=[Moments(2)],
    )
    z = np.linspace(-14, 14, 5601)
    assert (
        polynomials(z, density.degree) @ density.coefficients * stats.norm.pdf(z)
    ).min() > -1.1e-13
    assert density.min_density == 0 and integral(density, np.ones_like) == approx(1, abs=1e-7)


def test_automatic_degree_is_near_convergence(returns):
    short, long = (fit(returns, degree=d, smoothing=0.01, nonnegative=False) for d in ("auto", 200))
    assert 10 <= short.degree <= 60
    assert short.cdf(returns) == approx(long.cdf(returns), abs=2e-3)


def test_the_normal_reference_refuses_heavy_tails():
    rng = np.random.default_rng(0)
    cases = [
        (rng.pareto(3, 5000), {}),
        (rng.exponential(size=5000), {}),
        (data.shared("danish_fire"), {}),
    ]
    cases.append((np.append(rng.normal(size=500), 12), {"smoothing": 0.01, "nonnegative": False}))
    for sample, options in cases:
        with pytest.raises(ValueError, match="heavy-tailed.*'fitted'.*compress"):
            fit(sample, reference="normal", **options)
        assert fit(sample, **options).reference == "fitted"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"constraints": [Moments(4), Quantile(0.9), MomentCombination([[1]], [0])]},
            r"^Moments\(order=4\) and MomentC",
        ),
        ({"constraints": [Quantile(0.9, 150), Quantile(0.9, 160)]}, "150.*160.*contradict"),
        ({"constraints": [Quantile(0.1, 150), Quantile(0.9, 140)]}, "contradict"),
        ({"constraints": [TailMean(0.9, value=100)]}, "must lie above"),
        (
            {"constraints": [Quantile(0.9), Moments(2), Quantile(0.95, 260)]},
            r"for Moments\(order=2\) and Quantile\(p=0.95",
        ),
        ({"constraints": [Moments(6)], "degree": 4}, "too low"),
        ({"constraints": ["Moments"]}, "pwl_numba.constraints"),
        ({"degree": 201}, "from 1 to 200"),
        ({"smoothing": "best"}, "'auto'"),
        ({"smoothing": 2}, "from 0"),
        ({"weights": np.eye(600)[0]}, "constant"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(SKEWED, **options)
