"""Each thing that a copula says it can do agrees with its cdf."""

import numpy as np
import pytest
from pytest import approx

from pwl_numba import copulas as c

ONE_FACTOR = np.outer([0.8, 0.5, -0.4], [0.8, 0.5, -0.4]) + np.diag([0.36, 0.75, 0.84])
PLAIN = [
    *(c.Independence(), c.Comonotone(), c.Countermonotone(), c.Clayton(0), c.Clayton(2)),
    *(c.Gumbel(1), c.Gumbel(2), c.Frank(4), c.Frank(-4), c.Joe(2)),
    *(c.AliMikhailHaq(0.7), c.AliMikhailHaq(-0.7), c.Gaussian(0), c.Gaussian(0.4), c.Gaussian(1)),
    *(c.Gaussian(-0.3), c.Gaussian(ONE_FACTOR), c.StudentT(0.4, 3)),
]


@pytest.mark.parametrize("copula", PLAIN + list(map(c.Survival, PLAIN)), ids=lambda x: repr(x)[:50])
def test_claims(copula):
    dim = copula.dim or 3
    u = np.random.default_rng(0).uniform(0.05, 0.95, (6, dim))
    cdf = copula.cdf(u)
    assert copula._is_independent(dim) == np.allclose(cdf, u.prod(axis=1))
    assert copula._is_comonotone(dim) == np.allclose(cdf, u.min(axis=1))
    if copula._is_increasing(dim):  # which implies positive quadrant dependence
        assert (cdf >= u.prod(axis=1) - 1e-9).all()
    if factor := copula._factor(dim):
        nodes, weights = factor.nodes(1.5, 1e-14)
        for upper in (False, True):
            given = [factor.conditional(k, abs(upper - u[:, k]), upper, nodes) for k in range(dim)]
            assert weights @ np.abs(upper - np.array(given)).prod(axis=0) == approx(cdf, abs=1e-6)
    if form := copula._normal_form(dim):
        twin = c.Gaussian(form.corr) if form.df == np.inf else c.StudentT(*form)
        assert twin.cdf(u) == approx(cdf, abs=5e-3 if copula._singular else 1e-9)
    w = np.random.default_rng(1).random((copula._inputs(dim), 40_000))
    with np.errstate(all="ignore"):
        draw = copula._draw(w, 1 - w, dim, False)
        last = draw.conditional(dim - 1, np.full(40_000, u[0, -1]))
    others = (draw.tails[:-1] < u[0, :-1, None]).all(axis=0)
    assert np.mean(others * last) == approx(cdf[0], abs=0.008)
