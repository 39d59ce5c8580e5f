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


def _line(kind, rng, years=20_000):
    """Simulate attritional, catastrophe, layer, market or reserve losses."""
    size = rng.lognormal(0, 0.4)
    if kind == 0:
        return 40 * size * rng.gamma(25, 1 / 25, years)
    if kind == 1:
        return np.minimum(25 * size * rng.pareto(1.3, years), 1500) * (rng.random(years) < 0.15)
    if kind == 2:
        return 20 * size * np.clip(rng.pareto(2, (3, years)) - 2, 0, 1).sum(axis=0)
    return 10 * size * (rng.standard_t(5, years) if kind == 3 else rng.lognormal(0.5, 0.3, years))


def model_book(dim):
    """Return compressed lumpy lines, and a matrix in quarters that is shrunk until it is valid."""
    rng = np.random.default_rng(dim)
    lines = [pwl.compress(_line(k % 5, rng)) for k in range(dim)]
    corr = np.triu(rng.choice([0, 0.25, 0.25, 0.5], (dim, dim)), 1)
    corr = corr + corr.T
    return lines, np.eye(dim) + corr * min(1, -0.9 / np.linalg.eigvalsh(corr)[0])


def model_table(size, dim):
    """Return simulated years of `model_book`, with a column for each line."""
    (lines, corr), rng = model_book(dim), np.random.default_rng(0)
    levels = special.ndtr(np.linalg.cholesky(corr) @ rng.standard_normal((dim, size)))
    return np.column_stack([d.ppf(u) for d, u in zip(lines, levels, strict=True)])


def simulated_lines(lines, corr, size=10**6):
    """Return VaR and TVaR at 0.995 of compressed lines, from a plain Gaussian simulation."""
    rng, root, sums = np.random.default_rng(0), np.linalg.cholesky(corr), []
    block = size if len(lines) <= 50 else size // 20
    for _ in range(size // block):
        levels = special.ndtr(root @ rng.standard_normal((len(lines), block)))
        sums.append(sum(np.interp(u, d.y, d.x) for d, u in zip(lines, levels, strict=True)))
    tail = np.partition(np.concatenate(sums), size - size // 200 - 1)[-size // 200 - 1 :]
    return tail[0], tail[1:].mean()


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
