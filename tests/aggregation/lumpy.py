"""Random lumpy books, with answers from a slow twin that shares no code with the package."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba import copulas


def correlations(*upper):
    """Return the matrix with this upper triangle, by rows."""
    matrix = np.zeros([int((2 * len(upper)) ** 0.5) + 1] * 2)
    matrix[np.triu_indices_from(matrix, 1)] = upper
    return matrix + matrix.T + np.eye(len(matrix))


def steps(values, chance):
    """Return the risk that is the second of two values with a probability."""
    return pwl.PiecewiseLinear.from_sample(values, weights=[1 - chance, chance])


# Risks


class Twin(NamedTuple):
    """A risk as the package takes it, with its cdf and values that resolve that cdf."""

    risk: Any
    cdf: Any
    knots: Any


LEVELS = special.ndtr(-np.arange(0, 7.6, 0.3))


def of_law(law):
    knots = np.r_[law.ppf(LEVELS), law.isf(LEVELS), law.support()]
    if hasattr(law, "pmf"):
        knots = np.arange(law.isf(1e-14) + 2)
    return Twin(law, law.cdf, knots[np.isfinite(knots)])


def of_atoms(values, masses):
    risk = pwl.PiecewiseLinear.from_sample(values, weights=masses)
    return Twin(risk, lambda x: (x[..., None] >= values) @ masses, values)


def mixed(twins, weights):
    return Twin(
        pwl.mixture([each.risk for each in twins], weights),
        lambda x: sum(w * each.cdf(x) for w, each in zip(weights, twins, strict=True)),
        np.concatenate([each.knots for each in twins]),
    )


def smooth(rng, unit):
    laws = (
        lambda: stats.norm(unit * rng.normal(2, 3), unit),
        lambda: stats.lognorm(rng.uniform(0.2, 1.8), scale=unit),
        lambda: stats.gamma(rng.lognormal(0.5, 1), scale=unit),
        lambda: stats.lomax(rng.uniform(2.5, 5), scale=unit),
        lambda: stats.uniform(unit * rng.normal(), unit),
    )
    return of_law(laws[rng.integers(len(laws))]())


def few_atoms(rng, unit, most=4):
    values = np.unique(np.append(0, unit * np.round(rng.normal(4, 4, rng.integers(1, most)), 1)))
    masses = np.where(values == 0, 1, 10 ** rng.uniform(-3, 0, values.size))
    return of_atoms(values, masses / masses.sum())


def lumpy(rng, unit):
    """Return one lumpy risk."""
    kind, base, rare = rng.integers(10), smooth(rng, unit), 10 ** rng.uniform(-6, -1.5)
    dist, start, width = (
        pwl.as_distribution(base.risk),
        *base.risk.ppf([rng.uniform(0.1, 0.95), 0.99]),
    )
    width = (width - start) * rng.lognormal()
    if kind == 0:
        return few_atoms(rng, unit)
    if kind == 1:
        chance = 10 ** rng.uniform(-2.5, 0)
        return mixed([of_atoms(np.zeros(1), np.ones(1)), base], [1 - chance, chance])
    if kind == 2:
        far = unit * 10 ** rng.uniform(1, 3.5)
        return mixed(
            [base, of_law(stats.norm(far, far * rng.uniform(1e-3, 0.1)))], [1 - rare, rare]
        )
    if kind == 3:
        far = unit * 10 ** rng.uniform(1, 4) * rng.choice([-1, 1, 1])
        return mixed([base, of_atoms(np.array([far]), np.ones(1))], [1 - rare, rare])
    if kind == 4:
        return Twin(
            dist.layer(start, width),
            lambda x: np.where(x >= width, 1, base.cdf(x + start) * (x >= 0)),
            np.clip(np.append(base.knots - start, [0, width]), 0, width),
        )
    if kind == 5:
        return Twin(
            dist.net_of(start, width),
            lambda x: base.cdf(np.where(x >= start, x + width, x)),
            np.append(base.knots - np.clip(base.knots - start, 0, width), start),
        )
    if kind == 6:
        return Twin(unit - 2 * dist, lambda x: base.risk.sf((unit - x) / 2), unit - 2 * base.knots)
    if kind == 7:
        return Twin(
            dist.given_above(start),
            lambda x: np.maximum(1 - base.risk.sf(x) / base.risk.sf(start), 0),
            np.maximum(base.knots, start),
        )
    return of_law(stats.poisson(10 ** rng.uniform(-1, 2))) if kind == 8 else base


def normal_parts(rng, unit, depth):
    """Return a risk that is a mixture of normals and atoms: with its weights, means, variances."""
    kind = rng.integers(2) if depth == 0 else rng.integers(1, 3)
    if kind == 2:
        (first, a), (second, b) = (normal_parts(rng, unit * rng.lognormal(), 0) for _ in range(2))
        parts = [np.outer(a[0], b[0]), *(np.add.outer(a[k], b[k]) for k in (1, 2))]
        return pwl.RiskSum([first, second], copulas.Independence()), np.reshape(parts, (3, -1))
    mean, sd = unit * rng.normal(4, 2), unit * rng.choice([0, 0.02, 0.5, 1])
    claim = stats.norm(mean, sd) if sd else mean
    if kind == 0:
        chance = 10 ** rng.uniform(-4, 0)
        risk = pwl.mixture([stats.norm(0, unit), claim], [1 - chance, chance])
        return risk, np.array([[1 - chance, chance], [0, mean], [unit**2, sd**2]])
    rate = 10 ** rng.uniform(-1.5, 0.3)
    count = (stats.poisson(rate), stats.binom(6, rate / 6), stats.nbinom(9, 9 / (9 + rate)))
    count = count[rng.integers(3)]
    n = np.arange(count.isf(1e-13) + 1)
    return pwl.Compound(count, claim), np.array([count.pmf(n), n * mean, n * sd**2])


def nested(rng, unit):
    """Return a compound, or an independent sum of compounds and mixtures."""
    risk, parts = normal_parts(rng, unit, 1)
    weights, means, variances = parts[:, parts[0] > 1e-14]
    sd = np.sqrt(variances) + 1e-300

    def cdf(x):
        with np.errstate(over="ignore"):
            return special.ndtr((x[..., None] - means) / sd) @ weights / weights.sum()

    coarse = np.exp2(np.floor(np.log2(np.maximum(sd / 2, 1e-9 * unit))))[:, None]
    knots = np.round((means[:, None] + sd[:, None] * np.arange(-7, 7.1, 0.5)) / coarse) * coarse
    return Twin(risk, cdf, np.where(variances[:, None] > 0, knots, means[:, None]).ravel())


# Copulas


def normal_cdf(u, v, rho):
    """Owen's formula."""
    h, k = (special.ndtri(np.clip(w, 1e-300, 1 - 1e-16)) + 1e-20 for w in (u, v))
    both = [special.owens_t(a, (b / a - rho) / (1 - rho**2) ** 0.5) for a, b in ((h, k), (k, h))]
    return (u + v) / 2 - sum(both) - (h * k < 0) / 2


def t4_cdf(u, v, rho):
    """Dunnett and Sobel's formula, for four degrees of freedom."""
    total = np.arctan2((1 - rho**2) ** 0.5, -rho) / (2 * np.pi)
    root = [np.sqrt(4 * w * (1 - w)).clip(1e-20, 1) for w in (u, v)]
    h, k = (
        2 * np.sign(w - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(r) / 3) / r - 1, 0))
        for w, r in zip((u, v), root, strict=True)
    )
    for a, b in ((h, k), (k, h)):
        angle = np.arctan2(b - rho * a, np.sqrt((1 - rho**2) * (4 + a * a)))
        first, second = 1 + 2 * angle / np.pi, 1 + (2 * angle + np.sin(2 * angle)) / np.pi
        total = total + a / np.sqrt(16 * (4 + a * a)) * (first + second / (2 + a * a / 2))
    return total


GENERATORS = {
    "Clayton": (lambda u, t: u**-t - 1, lambda s, t: (1 + s) ** (-1 / t), (0.2, 4)),
    "Gumbel": (lambda u, t: (-np.log(u)) ** t, lambda s, t: np.exp(-(s ** (1 / t))), (1.1, 3)),
    "Frank": (
        lambda u, t: -np.log(np.expm1(-t * u) / np.expm1(-t)),
        lambda s, t: -np.log1p(np.exp(-s) * np.expm1(-t)) / t,
        (-6, 8),
    ),
    "Joe": (
        lambda u, t: -np.log1p(-((1 - u) ** t)),
        lambda s, t: 1 - (-np.expm1(-s)) ** (1 / t),
        (1.1, 3),
    ),
    "AliMikhailHaq": (
        lambda u, t: np.log((1 - t * (1 - u)) / u),
        lambda s, t: (1 - t) / (np.exp(s) - t),
        (-0.9, 0.9),
    ),
}


def any_copula(rng, dim):
    """Return a copula, and its cdf as a function of one array for each risk."""
    kind, rho = rng.integers(12 if dim == 2 else 7), rng.uniform(-0.8, 0.9)
    if kind >= 5:
        return [
            (copulas.Independence(), lambda *u: math.prod(u)),
            (copulas.Comonotone(), lambda *u: functools.reduce(np.minimum, u)),
            (copulas.Independence(), lambda u, v: u * v),
            (copulas.Countermonotone(), lambda u, v: np.maximum(u + v - 1, 0)),
            (copulas.Gaussian(rho), lambda u, v: normal_cdf(u, v, rho)),
            (copulas.Gaussian(abs(rho)), lambda u, v: normal_cdf(u, v, abs(rho))),
            (copulas.StudentT(rho, 4), lambda u, v: t4_cdf(u, v, rho)),
        ][kind - 5]
    name, (phi, psi, ends) = list(GENERATORS.items())[kind]
    theta = rng.uniform(*ends) if dim == 2 else abs(rng.uniform(*ends))

    def cdf(*u):
        with np.errstate(all="ignore"):
            return psi(sum(np.abs(phi(np.clip(each, 0, 1), theta)) for each in u), theta)

    def survival(*u):
        corners = itertools.product(*([(1, 1.0), (-1, 1 - each)] for each in u))
        return sum(math.prod(s for s, _ in c) * cdf(*(w for _, w in c)) for c in corners)

    copula = getattr(copulas, name)(theta)
    return (copulas.Survival(copula), survival) if rng.random() < 0.4 else (copula, cdf)


# Sums


def split(knots, parts):
    return np.interp(np.arange(parts * (knots.size - 1) + 1) / parts, np.arange(knots.size), knots)


def with_sides(knots):
    """Put a narrow cell round each knot, so that an atom has one to itself."""
    knots = np.unique(knots)
    return np.unique(knots + 1e-12 * (np.abs(knots) + np.median(np.abs(knots))) * np.c_[[-1, 1]])


def by_cells(twins, cdf):
    """Return the sf and the mean excess of a sum in which all but two risks have few atoms.

    The first risk is cut into cells. The excess over s is the area of P(X > x, Y > s - x).
    """
    first, second, *others = twins
    outcomes = []
    for values in itertools.product(*(each.knots for each in others)):
        ends = [
            each.cdf(v - np.array([0, 1e-9 * np.abs(each.knots).max() + 1e-300]))
            for each, v in zip(others, values, strict=True)
        ]
        corners = itertools.product(*(zip((1, -1), each, strict=True) for each in ends))
        outcomes.append((sum(values), list(corners)))

    def measures(s, parts, place=0.5):
        found = np.zeros(2)
        for shift, corners in outcomes:

            def joint(u, v, corners=corners):
                return sum(
                    math.prod(a for a, _ in c) * cdf(u, v, *(w for _, w in c)) for c in corners
                )

            knots = with_sides(np.append(first.knots, s - shift - second.knots))
            narrow = np.diff(knots) < 1e-10 * (np.abs(knots[1:]) + np.median(np.abs(knots)))
            x = split(knots, parts)
            x = x[np.append(~np.repeat(narrow, parts) | (np.arange(x.size - 1) % parts == 0), True)]
            middles = x[:-1] + place * np.diff(x)
            u, centre = np.clip(first.cdf(x), 0, 1), np.clip(first.cdf(middles), 0, 1)
            v, one = np.clip(second.cdf(s - shift - middles), 0, 1), np.ones(1)
            whole = joint(one, one)[0]
            found[0] += whole - (joint(u[1:], v) - joint(u[:-1], v)).sum()
            both = whole - joint(centre, one) - joint(one, v) + joint(centre, v)
            found[1] += both * (centre < 1) * (v < 1) @ np.diff(x)
        return found

    return measures


def by_quadrature(twins, scales, corr, df):
    """Do the same for two risks and some normal or t ones, under a full matrix of the same df."""
    law = stats.norm() if df is None else stats.t(df)
    inverse = np.linalg.inv(corr[:2, :2])
    slopes = inverse @ corr[:2, 2:] @ scales
    rest = math.sqrt(scales @ corr[2:, 2:] @ scales - slopes @ corr[:2, :2] @ slopes)

    @functools.cache
    def grid(parts):
        axes, (nodes, weights) = [], np.polynomial.legendre.leggauss(parts // 2)
        for twin in twins:
            x = with_sides(twin.knots)
            z = np.union1d(
                special.ndtri(twin.cdf(x).clip(1e-12, 1 - 1e-12)), np.arange(-7, 7.1, 0.5)
            )
            z = z[np.append(True, np.diff(z) > 1e-7)]
            half = np.diff(z)[:, None] / 2
            z, mass = (z[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
            k = np.searchsorted(np.maximum.accumulate(twin.cdf(x)), special.ndtr(z)).clip(
                1, x.size - 1
            )
            low, high = x[k - 1], x[k]
            for _ in range(30):
                short = twin.cdf(middle := (low + high) / 2) < special.ndtr(z)
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            t = np.sign(z) * law.isf(special.ndtr(-np.abs(z)))
            axes.append((high, t, mass * stats.norm.pdf(z) / law.pdf(t)))
        (x, a, p), (y, b, q) = [each[:, None] for each in axes[0]], axes[1]
        form = inverse[0, 0] * a * a + 2 * inverse[0, 1] * a * b + inverse[1, 1] * b * b
        height = np.exp(-form / 2) if df is None else (1 + form / df) ** (-df / 2 - 1)
        mass = p * q * height * math.sqrt(np.linalg.det(inverse)) / (2 * np.pi)
        width = rest * (1 + 0 * form if df is None else np.sqrt((df + form) / (df + 2)))
        return [each[mass > 1e-17] for each in (x + y + slopes[0] * a + slopes[1] * b, width, mass)]

    def measures(s, parts):
        centre, width, mass = grid(parts)
        z = (s - centre) / width
        if df is None:
            sf, moment = special.ndtr(-z), stats.norm.pdf(z)
        else:  # given two risks, the rest has six degrees of freedom
            c = z / np.sqrt(6 + z * z)
            sf = 0.5 - c / 2 * (1 + (1 - c * c) / 2 + 3 * (1 - c * c) ** 2 / 8)
            moment = (6 + z * z) / 5 * 15 / (16 * 6**0.5) * (1 + z * z / 6) ** -3.5
        return np.array([mass @ sf, mass @ (width * (moment - z * sf))])

    return measures


def random_book(seed):
    """Return risks, a copula, and a function that gives their sum's sf and mean excess.

    That function returns the two values, then its own errors in them.
    """
    rng = np.random.default_rng(seed)
    kind, unit = seed % 5, 10.0 ** rng.integers(-3, 7)
    twins = [lumpy(rng, unit), (nested if kind == 2 else lumpy)(rng, unit * rng.lognormal(0, 2))]
    if kind == 4:
        loadings = rng.normal(0.4, 0.6, (2 + rng.integers(1, 7), 3))
        cov = loadings @ loadings.T + np.diag(rng.uniform(0.2, 1, len(loadings)))
        corr, df = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())), (None, 4)[seed % 2]
        size = max(body(each) for each in twins)
        scales = (size or unit) * rng.lognormal(-0.5, 0.5, len(corr) - 2)
        risks = [stats.t(df, 0, c) if df else stats.norm(0, c) for c in scales]
        copula = copulas.StudentT(corr, df) if df else copulas.Gaussian(corr)
        measures = by_quadrature(twins, scales, corr, df)
    else:
        twins += [few_atoms(rng, unit, 3) for _ in range(rng.integers(1, 3) * (kind == 3))]
        (copula, cdf), risks = any_copula(rng, len(twins)), []
        measures = by_cells(twins, cdf)

    def truth(s):
        coarse, fine = measures(s, 4 + 4 * (kind < 4)), measures(s, 8 + 8 * (kind < 4))
        if copula._singular:  # within one cell the sf jumps, so only its two sides are sure
            low, high = measures(s, 256, 0), measures(s, 256, 1)
            return measures(s, 256), np.abs(high - low) * [1, 0] + np.abs(fine - coarse) + 1e-11
        return fine + (fine - coarse) / 3 * (kind < 4), np.abs(
            fine - coarse
        ) / 2 + 1e-11 * np.array([1, unit])

    return [each.risk for each in twins] + risks, copula, truth


def body(twin):
    """Return the width of a risk's middle 90%."""
    inside = twin.knots[np.abs(twin.cdf(twin.knots) - 0.5) < 0.45]
    return np.ptp(inside) if inside.size else 0.0
