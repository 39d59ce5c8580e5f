"""Sums whose distribution is known, each as (marginals, copula, true distribution)."""

import numpy as np
from scipy import optimize, stats

from pwl_numba import copulas

LOMAX = [stats.lomax(shape) for shape in (0.9, 1.8, 2.6, 3.3, 4)]
CLAYTON = {2: 1.2, 3: 0.4, 4: 0.2, 5: 0.3}


class ComonotoneSum:
    def __init__(self, marginals):
        self.marginals = marginals

    def ppf(self, p):
        return sum(marginal.ppf(p) for marginal in self.marginals)

    def cdf(self, s):
        return optimize.brentq(lambda p: self.ppf(p) - s, 0, 1 - 1e-16, xtol=1e-17)


class TwoExponentials:
    def __init__(self, small, large):
        self.small, self.large = small, large

    def cdf(self, s):
        a, b = self.small, self.large
        return (a * np.expm1(-s / a) - b * np.expm1(-s / b)) / (b - a)

    def ppf(self, p):
        return stats.expon(self.small, self.large).ppf(p)  # near enough to choose a threshold


def gammas(shapes, unit):
    marginals = [stats.gamma(shape, scale=unit) for shape in shapes]
    return marginals, copulas.Independence(), stats.gamma(sum(shapes), scale=unit)


def comonotone(marginals):
    return marginals, copulas.Comonotone(), ComonotoneSum(marginals)


def elliptical(scales, corr, df=None):
    scales = np.array(scales, float)
    total = np.sqrt(corr * scales.sum() ** 2 + (1 - corr) * scales @ scales)
    family = stats.norm if df is None else lambda loc, scale: stats.t(df, loc, scale)
    copula = copulas.Gaussian(corr) if df is None else copulas.StudentT(corr, df)
    return [family(3 * scale, scale) for scale in scales], copula, family(3 * scales.sum(), total)


CASES = {
    "2 gammas": gammas([0.5, 3], 1e-6),
    "3 gammas": gammas([2, 1, 0.7], 1e9),
    "4 gammas": gammas([2, 1, 3, 5], 1),
    "12 gammas": gammas([1.5] * 12, 1e3),
    "unequal exponentials": (
        [stats.expon(scale=1e-3), stats.expon(scale=1e4)],
        copulas.Independence(),
        TwoExponentials(1e-3, 1e4),
    ),
    "3 Levy": (
        [stats.levy(scale=c) for c in (1, 4, 1e4)],
        copulas.Independence(),
        stats.levy(scale=103**2),
    ),
    "2 comonotone": comonotone([stats.lomax(1, scale=1e9), stats.lognorm(1, scale=1e7)]),
    "3 comonotone": comonotone([stats.lomax(2), stats.expon(scale=50), stats.uniform(-3, 1e-3)]),
    "2 normals": elliptical([1e-6, 3e-6], -0.6),
    "5 normals": elliptical([1, 10, 1e3, 5, 700], 0.4),
    "50 normals": elliptical([1e9] * 50, 0.3),
    "3 t": elliptical([1, 2, 300], 0.5, 3),
}
