"""Sums whose distribution is known, each as (marginals, copula, true distribution)."""

from functools import partial

import numpy as np
from scipy import integrate, optimize, stats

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


class Mixed:
    """The sum of independent gammas of one scale, each present only with a probability."""

    def __init__(self, count, shape, chance):
        self.shapes, self.mass = (
            shape * np.arange(1, count + 1),
            stats.binom(count, chance).pmf(range(count + 1)),
        )

    def sf(self, x):
        return self.mass[1:] @ stats.gamma.sf(x, self.shapes)

    def isf(self, q):
        return (
            optimize.brentq(lambda x: self.sf(x) - q, 0, 1e4, xtol=1e-14)
            if q < 1 - self.mass[0]
            else 0.0
        )

    def excess(self, x):
        return self.mass[1:] @ (self.shapes * stats.gamma.sf(x, self.shapes + 1)) - x * self.sf(x)


class Sometimes:
    """A user's own class: a gamma loss that occurs with a probability."""

    def __init__(self, shape, chance):
        self.law, self.chance = stats.gamma(shape), chance

    def sf(self, x):
        return np.where(x < 0, 1, self.chance * self.law.sf(x))

    def cdf(self, x):
        return 1 - self.sf(x)

    def isf(self, q):
        return self.law.isf(np.minimum(q / self.chance, 1))

    def ppf(self, p):
        return self.isf(1 - p)


class Closed:
    """A SciPy distribution, with its excess by quadrature or by summing."""

    def __init__(self, law):
        self.law, self.sf, self.isf = law, law.sf, law.isf

    def excess(self, x):
        if hasattr(self.law, "pmf"):
            return self.law.sf(np.arange(x, x + 3000)).sum()
        if not np.isfinite(self.law.mean()):
            return np.inf
        (bottom, top), unit = self.law.support(), self.law.std()
        # Panels shrink towards x, which can be next to a pole, and end on the kinks of uniforms.
        kinks = np.linspace(bottom, top, 121) if np.isfinite(top) else []
        edges = np.r_[x, x + unit * 1.2 ** np.arange(-120, 90), kinks]
        edges = np.unique(np.clip(edges, x, top))
        nodes, weights = np.polynomial.legendre.leggauss(20)
        half = np.diff(edges)[:, None] / 2
        return np.sum(self.sf(edges[:-1, None] + half * (1 + nodes)) * half * weights)


class Pair:
    """Two risks under any copula, by integrating the copula's derivative."""

    def __init__(self, first, second, copula):
        self.first, self.second, self.copula = first, second, copula

    def sf(self, s):
        def below(u):
            v, step = self.second.cdf(s - self.first.ppf(u)), 2e-3 * np.minimum(u, 1 - u)
            c = [self.copula.cdf(np.stack([u + k * step, v], -1)) for k in (-2, -1, 1, 2)]
            return (8 * (c[2] - c[1]) - (c[3] - c[0])) / (12 * step)

        top = self.first.cdf(s)
        return 1 - integrate.tanhsinh(below, 1e-14, top, atol=1e-12, minlevel=5).integral


def random_case(seed):
    """Return marginals, a copula, and the truth about their sum."""
    rng = np.random.default_rng(seed)
    kind, dim, unit = seed % 8, int(rng.choice([2, 3, 5, 8, 20])), 10.0 ** rng.integers(-4, 7)
    free = copulas.Independence()
    if kind == 0:
        marginals, _, truth = gammas(rng.lognormal(0, 1.3, dim), unit)
    elif kind == 1:
        counts = rng.integers(1, 40, dim)
        marginals, truth = [stats.binom(n, 0.3) for n in counts], stats.binom(counts.sum(), 0.3)
    elif kind == 2:
        marginals, truth = [stats.uniform(0, unit)] * dim, stats.irwinhall(dim, scale=unit)
    elif kind == 3:
        scales = unit * rng.lognormal(0, 2, dim)
        marginals, truth = (
            [stats.levy(scale=c) for c in scales],
            stats.levy(scale=np.sqrt(scales).sum() ** 2),
        )
    elif kind == 4:
        shape, chance = rng.lognormal(), rng.uniform(0.05, 0.9)
        return [Sometimes(shape, chance)] * dim, free, Mixed(dim, shape, chance)
    else:
        loadings = rng.normal(0.4, 0.6, (dim, 1 if kind == 5 else 3))
        cov = loadings @ loadings.T + np.diag(rng.uniform(0.2, 1, dim))
        corr, scales = (
            cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())),
            unit * rng.lognormal(0, 1, dim),
        )
        df = rng.uniform(3, 9)
        family = partial(stats.t, df) if kind == 7 else stats.norm
        copula = copulas.StudentT(corr, df) if kind == 7 else copulas.Gaussian(corr)
        truth = family(2 * scales.sum(), np.sqrt(scales @ corr @ scales))
        return [family(2 * c, c) for c in scales], copula, Closed(truth)
    return marginals, free, Closed(truth)
