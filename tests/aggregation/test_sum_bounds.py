import numpy as np
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import RiskSum, copulas

SAMPLES = [np.round(np.random.default_rng(k).lognormal(3, 0.5 + k / 3, 300)) for k in range(3)]
EXACT = list(map(pwl.PiecewiseLinear.from_sample, SAMPLES))
LEVELS, DEDUCTIBLES = np.array([0.01, 0.3, 0.6, 0.9, 0.99]), np.array([20, 100, 300])


def check(parts, exact, copula):
    bounds, truth = RiskSum(parts, copula).bounds, RiskSum(exact, copula)
    for (low, high), true in [
        (bounds.tvar(LEVELS), truth.tvar(LEVELS)),
        (bounds.tvar(LEVELS, "lower"), truth.tvar(LEVELS, "lower")),
        (bounds.stop_loss(DEDUCTIBLES), truth.stop_loss(DEDUCTIBLES)),
    ]:
        assert np.all((low <= true) & (true <= high))
    return np.diff(bounds.tvar(0.9))[0] / (truth.tvar(0.9) - truth.mean())


@pytest.mark.parametrize(
    "copula",
    [
        copulas.Independence(),
        copulas.Comonotone(),
        copulas.Gumbel(2),
        copulas.Gaussian(0.5),
        copulas.Frank(4),
        copulas.Survival(copulas.Clayton(2)),
    ],
    ids=repr,
)
def test_convex_order_survives_an_increasing_copula(copula):
    assert check([pwl.compress(sample, 0.05) for sample in SAMPLES], EXACT, copula) < 0.11


def test_mixed_certificates_and_exact_risks():
    parts = [pwl.compress(SAMPLES[0], 0.05), pwl.WassersteinCompressor().compress(SAMPLES[1])]
    check([*parts, stats.gamma(2)], [*EXACT[:2], stats.gamma(2)], copulas.Clayton(1))


def test_other_copulas_need_a_distance():
    copula = copulas.Gaussian(-0.45)
    for compressor in (pwl.WassersteinCompressor(), pwl.TVaRCompressor(quantile_accuracy=0.01)):
        check([compressor.compress(sample) for sample in SAMPLES[:2]], EXACT[:2], copula)
    mixed = [[1, 0.6, 0], [0.6, 1, 0.6], [0, 0.6, 1]]  # no correlation is negative, yet it fails
    for other in (copula, copulas.StudentT(0.5, 4), copulas.Gaussian(mixed)):
        total = RiskSum(map(pwl.compress, SAMPLES), other)
        with pytest.raises(ValueError, match=r"marginals\[0\].*WassersteinCompressor"):
            total.bounds.tvar(0.9)
    assert "estimated error" in repr(total.bounds)
