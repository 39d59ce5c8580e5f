"""Weights that span hundreds of orders of magnitude."""

import json

import numpy as np
import pytest
from scipy import stats

import pwl_numba as pwl
from tests import naive

DRAWS = np.random.default_rng(0).normal(5, 1, 25_000)
WIDE = np.random.default_rng(1).normal(0, 8, 3000)
CASES = {
    "poisson": (np.arange(61), stats.poisson(5).pmf(np.arange(61))),
    "binomial": (np.arange(1001), stats.binom(1000, 0.4).pmf(np.arange(1001))),
    "betabinom": (np.arange(1001), stats.betabinom(1000, 2, 30).pmf(np.arange(1001))),
    "shifted normal": (DRAWS, stats.norm.pdf(DRAWS) / stats.norm.pdf(DRAWS, 5)),
    "wide normal": (WIDE, stats.norm.pdf(WIDE) / stats.norm.pdf(WIDE, 0, 8)),
}
ENDS = 2.0 ** -np.arange(1, 54)


@pytest.mark.parametrize("name", CASES)
def test_the_certificate_is_true_at_every_float(name):
    values, weights = CASES[name]
    dist = pwl.compress(values, weights=weights)
    truth, fit = naive.Quantile.of_sample(values, weights), naive.Quantile(dist.x, dist.y)
    assert dist.certificate.achieved <= 1e-3 and dist.x.size < 300
    assert dist.mean() == pytest.approx(float(truth.mean), rel=1e-12, abs=1e-14)
    for p in [*ENDS, *(1 - ENDS), *np.linspace(0.001, 0.999, 200)]:
        tail = "upper" if p >= 0.5 else "lower"
        error = abs(fit.tvar(p, tail) - truth.tvar(p, tail))
        assert error <= dist.certificate.achieved * abs(truth.tvar(p, tail) - truth.mean)
    assert pwl.tvar_error(dist, values, weights=weights) <= dist.certificate.achieved


@pytest.mark.parametrize("name", CASES)
def test_wasserstein_and_summaries_take_them_too(name):
    values, weights = CASES[name]
    summary = pwl.Summary()
    summary.update(values, weights)
    for dist in (
        pwl.compress(summary),
        pwl.WassersteinCompressor().compress(values, weights=weights),
    ):
        assert dist.mean() == pytest.approx(
            np.average(values, weights=weights), rel=1e-9, abs=1e-12
        )


def test_the_ends_survive(tmp_path):
    values, weights = CASES["betabinom"]
    assert pwl.PiecewiseLinear.from_sample(values, weights=weights).ppf(1) == 1000
    dist = pwl.compress(values, weights=weights)
    assert dist.certificate.tail_floor == 2.0**-53 and "tails of" in str(dist.certificate)
    pwl.save(tmp_path / "a", dist)
    stored = pwl.load(tmp_path / "a")
    assert (stored.support(), stored.tvar(1), stored.certificate) == (
        (0, 1000),
        1000,
        dist.certificate,
    )
    assert json.loads((tmp_path / "a").read_text())["version"] == 2  # older readers must refuse it
    assert (1 - 2 * dist).support() == (-1999, 1)
