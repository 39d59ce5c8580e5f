import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl

MIXED = pwl.PiecewiseLinear([0, 4, 4, 6, 10], [0, 0.5, 0.7, 0.7, 1])
NORMAL = pwl.HermiteDensity([1, 0, 0], loc=1, scale=2)


def test_logarithms_keep_their_digits_in_both_tails():
    x, law = (
        np.array([-1e6, -90, -30, -1, 1, 25, 90, 1e6, np.inf, -np.inf, np.nan]),
        stats.norm(1, 2),
    )
    for name in ("logpdf", "logcdf", "logsf"):
        assert getattr(NORMAL, name)(x) == approx(
            getattr(law, name)(x), rel=1e-11, abs=0, nan_ok=True
        )
    assert MIXED.logpdf([2, 5]).tolist() == [math.log(0.125), -math.inf]
    assert MIXED.logcdf([-1, 4, 11]) == approx([-math.inf, math.log(0.7), 0])


def test_far_logarithms_of_a_polynomial_density():
    density, x = pwl.HermiteDensity([1, 0, 0, 0.02, 0.1]), np.array([-36.0, 36])
    assert density.logpdf(x) == approx(np.log(density.pdf(x)), rel=1e-12)
    assert density.logcdf(-36) == approx(np.log(density.cdf(-36)), rel=1e-12)
    assert density.logsf(36) == approx(np.log(density.sf(36)), rel=1e-12)


@pytest.mark.parametrize("dist", [MIXED, NORMAL, pwl.HermiteDensity([1, 0.1, 0.3])], ids=repr)
def test_expect_agrees_with_the_closed_forms(dist):
    assert dist.expect() == dist.mean()
    assert dist.expect(lambda x: x**3) == approx(dist.moment(3))
    assert dist.expect(lambda x: max(x - 2.7, 0)) == approx(dist.stop_loss(2.7))
    assert dist.expect(lambda x: x > 1.234) == approx(dist.sf(1.234))
    assert dist.expect(lb=dist.ppf(0.9), conditional=True) == approx(dist.tvar(0.9))


def test_the_bounds_include_their_atoms():
    assert MIXED.expect(lb=4, ub=4) == approx(0.8)
    assert MIXED.expect(lambda x: 1, ub=4) == approx(0.7)
    assert NORMAL.expect(math.exp) == approx(math.exp(3))


def test_a_subclass_integrates_over_its_quantiles():
    total, mass = pwl.Distribution._integral(MIXED, np.square, 1, 7)
    assert (total, mass) == approx(MIXED._integral(np.square, 1, 7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"func": 3}, "function"),
        ({"lb": 2, "ub": 1}, "exceed"),
        ({"lb": 4.5, "ub": 5, "conditional": True}, "no probability"),
        ({"func": lambda x: 1 / x}, "does not settle"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MIXED.expect(**options)
