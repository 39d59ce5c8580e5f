import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from asv_bench.benchmarks.books import BOOKS
from pwl_numba import RiskSum, copulas

FREE = copulas.Independence()
exact = pwl.PiecewiseLinear.from_sample


@pytest.mark.parametrize(
    ("name", "shares"),
    [
        ("insurer, Gaussian", [59.07, 49.22, 48.65, 37.69, 25.70, 51.88, 19.08, -0.74]),
        ("insurer, t", [63.57, 56.00, 55.48, 41.73, 31.02, 58.23, 27.19, 0.58]),
    ],
)
def test_the_insurer(name, shares):
    found = (total := RiskSum(*BOOKS[name][:2])).allocate(0.99)
    assert found.shares == approx(shares, abs=1e-3 * found.total) and found.converged
    assert found.shares.sum() == approx(total.tvar(0.99), rel=1e-14) and found.diversification > 0


@pytest.mark.parametrize("p", [0.05, 0.99])
@pytest.mark.parametrize(
    ("corr", "options"),
    [
        ([[1, -0.5, 0.3], [-0.5, 1, 0.5], [0.3, 0.5, 1]], {}),
        ([[1, 0.4, 0.4], [0.4, 1, 0.4], [0.4, 0.4, 1]], {}),
        ([[1, 0.4, 0.4], [0.4, 1, 0.4], [0.4, 0.4, 1]], {"method": "qmc", "rtol": 3e-3}),
        (np.ones((3, 3)), {}),
    ],
    ids=["lines", "convolution", "qmc", "comonotone"],
)
def test_normal_shares_are_within_their_errors(corr, options, p):
    sigma, mean = np.array([1, 2, 3]), np.array([0, 5, -1])
    cov, factor = np.outer(sigma, sigma) * corr, stats.norm.pdf(stats.norm.ppf(p)) / (1 - p)
    found = RiskSum(map(stats.norm, mean, sigma), copulas.Gaussian(corr), **options).allocate(p)
    assert np.all(
        np.abs(found.shares - mean - factor * cov.sum(axis=1) / cov.sum() ** 0.5) <= found.errors
    )
    assert found.standalone == approx(mean + factor * sigma)


@pytest.mark.parametrize(
    "copula",
    [FREE, copulas.Gumbel(2), copulas.Frank(-3), copulas.Comonotone(), copulas.Countermonotone()],
    ids=repr,
)
@pytest.mark.parametrize("p", [0, 0.3, 5 / 8, 0.75, 0.97])
def test_an_atom_at_var_is_shared_pro_rata(copula, p):
    values, levels = np.array([[0, 9, 10], [0, 1, 90]]), [0.5, 0.75, 1]
    cdf = copula.cdf(np.stack(np.meshgrid(levels, levels, indexing="ij"), axis=-1))
    mass = np.diff(np.diff(cdf, axis=0, prepend=0), axis=1, prepend=0).ravel()
    x = np.reshape(np.meshgrid(*values, indexing="ij"), (2, -1))
    sums = x.sum(axis=0)
    above, at = (
        np.array([mass[test(sums, s)].sum() for s in sums]) for test in (np.greater, np.equal)
    )
    weights = mass * np.clip((1 - p - above) / np.maximum(at, 1e-300), 0, 1) / (1 - p)
    found = RiskSum([exact(v, weights=[2, 1, 1]) for v in values], copula).allocate(p)
    assert found.shares == approx(x @ weights, abs=1e-6)


def test_atoms_beside_densities_against_a_simulation():
    parts = [pwl.compress(pwl.examples.treaty(50_000)), exact([0, 5, 20], weights=[6, 3, 1])]
    copula = copulas.Survival(copulas.Clayton(1))
    total = RiskSum(parts, copula)
    x = np.array([part.ppf(u) for part, u in zip(parts, copula.rvs(10**6, 2, 0).T, strict=True)])
    p = total.cdf(20) - 0.005
    assert total.ppf(p) == 20
    above, at = x.sum(axis=0) > 20, x.sum(axis=0) == 20
    weights = above + at * (1 - p - above.mean()) / at.mean()
    assert total.allocate(p).shares == approx(x @ weights / weights.sum(), rel=0.005)


def test_a_table_keeps_names_as_text():
    found = RiskSum({"<b>$a": stats.expon(), 7: stats.lomax(1.5)}, copulas.Joe(2)).allocate(0.9)
    assert "&lt;b&gt;" in found._repr_html_() and str(found).splitlines()[-1].startswith("total")
    assert found.to_frame().index.tolist() == ["<b>$a", 7]
    found.plot().figure.canvas.draw()


def test_refusals():
    with pytest.raises(ValueError, match=r"marginals\[1\] has no finite mean"):
        RiskSum([stats.expon(), stats.lomax(0.9)], FREE).allocate(0.9)
    for p, message in [(1, "below 1"), (99, "0.99"), ([0.5, 0.9], "real number")]:
        with pytest.raises((TypeError, ValueError), match=message):
            RiskSum([stats.expon()] * 2, FREE).allocate(p)
