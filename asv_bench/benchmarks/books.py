"""Portfolios like those that users bring, and the simulation that they would write instead."""

import numpy as np
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba import copulas

CORR = (
    np.array(
        [
            [4, 2, 1, 2, 1, 1, 1, -1],
            [2, 4, 1, 1, 1, 2, 0, 0],
            [1, 1, 4, 1, 2, 1, 0, 1],
            [2, 1, 1, 4, 1, 0, 1, 0],
            [1, 1, 2, 1, 4, 1, 2, 1],
            [1, 2, 1, 0, 1, 4, 1, 0],
            [1, 0, 0, 1, 2, 1, 4, 0],
            [-1, 0, 1, 0, 1, 0, 0, 4],
        ]
    )
    / 4
)


def lognormals(dim):
    return [stats.lognorm(s) for s in np.linspace(0.3, 1.2, dim)]


def insurer():
    return [
        *(stats.lognorm(s, scale=c) for s, c in [(0.25, 40), (0.6, 15), (1.1, 4)]),
        *(stats.gamma(9, scale=3), stats.gamma(0.7, scale=9), stats.lomax(3, scale=14)),
        *(stats.weibull_min(0.8, scale=6), stats.norm(-5, 9)),
    ]


#: Marginals and copula, with reference values of VaR(0.995) and TVaR(0.99).
BOOKS = {
    "10 lognormals, independent": (lognormals(10), copulas.Independence(), 40.420476, 45.194431),
    "10 lognormals, Gaussian": (lognormals(10), copulas.Gaussian(0.3), 53.303313, 58.914156),
    "10 lognormals, Gumbel": (lognormals(10), copulas.Gumbel(2), 84.032793, 97.004210),
    "50 lognormals, Gaussian": (lognormals(50), copulas.Gaussian(0.3), 216.057096, 230.344924),
    "insurer, Gaussian": (insurer(), copulas.Gaussian(CORR), 271.447, 290.549),
    "insurer, t": (insurer(), copulas.StudentT(CORR, 4), 303.466, 333.791),
}


def both(marginals, copula, **options):
    """Build a sum, and return VaR(0.995) and TVaR(0.99)."""
    total = pwl.RiskSum(marginals, copula, **options)
    return total.value_at_risk(0.995), total.tvar(0.99)


def _uniforms(copula, dim, size, rng):
    if isinstance(copula, copulas.Independence):
        return rng.random((dim, size))
    if isinstance(copula, copulas.Clayton):
        return (1 + rng.exponential(size=(dim, size)) / rng.gamma(1 / copula.theta, size=size)) ** (
            -1 / copula.theta
        )
    if isinstance(copula, copulas.Gumbel):
        a, angle = 1 / copula.theta, np.pi * rng.random(size)
        frailty = np.sin(a * angle) / np.sin(angle) ** (1 / a)
        frailty *= (np.sin((1 - a) * angle) / rng.exponential(size=size)) ** (1 / a - 1)
        return np.exp(-((rng.exponential(size=(dim, size)) / frailty) ** a))
    z = rng.standard_normal((dim, size))
    if copula.dim:
        z = np.linalg.cholesky(copula.corr) @ z
    else:
        z = (1 - copula.corr) ** 0.5 * z + copula.corr**0.5 * rng.standard_normal(size)
    if isinstance(copula, copulas.Gaussian):
        return special.ndtr(z)
    return special.stdtr(copula.df, z / np.sqrt(rng.chisquare(copula.df, size) / copula.df))


def simulated(marginals, copula, size=10**6):
    """Return the same two measures from a plain simulation in NumPy and SciPy."""
    rng, sums = np.random.default_rng(0), []
    block = size if len(marginals) <= 50 else size // 20
    for _ in range(size // block):
        levels = _uniforms(copula, len(marginals), block, rng)
        sums.append(sum(each.ppf(u) for each, u in zip(marginals, levels, strict=True)))
    tail = np.sort(np.partition(np.concatenate(sums), size - size // 100)[-size // 100 :])
    return tail[tail.size // 2 - 1], tail.mean()
