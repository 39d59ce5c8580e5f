"""The variance of a sum: the risks' own, plus their covariances by quadrature.

Each risk is replaced by its exact means on cells of normal score. That keeps atoms and heavy tails,
and leaves an error in the square of the cells' width, which two widths reveal and remove.
"""

import math

import numpy as np
from scipy import special

from pwl_numba.copulas import Copula
from pwl_numba.copulas.base import NormalForm
from pwl_numba.copulas.factors import Factor
from pwl_numba.copulas.special import chi_scales, t_ppf
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal

_REACH, _PER_SCORE = 12, 64
_TERMS = 80  # of Mehler's series


def _partial_means(risk: Marginal, z: Floats) -> Floats:
    """Return minus the integral of the centred quantile function up to each score's level."""
    x, result = risk.at_scores(z), np.empty(z.size)
    for upper in (False, True):
        side, sign = (z > 0) == upper, 1 if upper else -1
        tail = special.ndtr(-sign * z[side])
        result[side] = risk.excess(x[side], upper) + sign * tail * (x[side] - risk.mean)
    return result


def _jumps(partial: Floats, z: Floats) -> Floats:
    """Return how each risk's cell means rise at each edge, given its `_partial_means` there."""
    masses = -np.diff(special.ndtr(-z[z >= 0]), append=0)
    means = -np.diff(partial, prepend=0, append=0) / np.append(masses[::-1], masses)
    return np.diff(means)


def _given_factor(factor: Factor, z: Floats, jumps: Floats, fineness: float) -> float:
    nodes, weights = factor.nodes(fineness, float(special.ndtr(z[0])))
    tails, means, roles = special.ndtr(-np.abs(z)), [], {}
    for k, rises in enumerate(jumps):
        if (role := factor.role(k)) not in roles:  # how the factor moves P(score > edge)
            lower, upper = (
                factor.conditional(k, tails[(z > 0) == s], s, nodes) for s in (False, True)
            )
            roles = {role: np.hstack((tails[z <= 0] - lower, upper - tails[z > 0]))}
        means.append(roles[role] @ rises)
    return float(weights @ (np.sum(means, axis=0) ** 2 - np.square(means).sum(axis=0)))


def _elliptical(form: NormalForm, z: Floats, jumps: Floats, fineness: float) -> tuple[float, float]:
    """Sum Mehler's series given each scale of the t copula; also return a bound on its rest."""
    df, off = form.df, form.corr - np.eye(len(jumps))
    scores = np.arange(z[0], -z[0], 0.5 / fineness) if df < math.inf else np.zeros(1)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    tails = special.ndtr(-np.abs(z))
    edges = np.clip(-np.sign(z) * t_ppf(tails, df) / chi_scales(scores, df)[:, None], -40, 40)
    moved = np.where(z > 0, special.ndtr(-edges) - tails, tails - special.ndtr(edges)) @ jumps.T
    total = float(weights @ (moved.sum(axis=1) ** 2 - np.square(moved).sum(axis=1)))
    current, previous = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi), 0 * edges
    power, sizes = np.ones(off.shape), [0.0]
    for k in range(1, _TERMS + 1):  # `current` is phi He_(k-1), with orthonormal He
        coefficients, power = current @ jumps.T / math.sqrt(k), power * off
        terms = power * (coefficients.T @ (weights[:, None] * coefficients))
        total, sizes = total + terms.sum(), [*sizes[-3:], np.abs(terms).sum()]
        previous, current = current, (edges * current - math.sqrt(k - 1) * previous) / math.sqrt(k)
        if np.abs(power).max() < 1e-10:
            break
    return total, max(sizes) * min(2 * _TERMS, 1 / (1.000001 - np.abs(off).max()))


def _from_cdf(copula: Copula, z: Floats, jumps: Floats) -> float:
    """Use Hoeffding's formula, where the cdf's rounding does not yet swamp the tails."""
    u, rises = special.ndtr(z[np.abs(z) < 7]), jumps[:, np.abs(z) < 7]
    pairs = copula.cdf(np.stack(np.meshgrid(u, u), axis=-1)) - np.outer(u, u)
    return float(rises.sum(axis=0) @ pairs @ rises.sum(axis=0) - ((rises @ pairs) * rises).sum())


def _covariances(
    copula: Copula, z: Floats, partial: Floats, fineness: float
) -> tuple[float, float]:
    """Return the sum of the covariances of all ordered pairs, and a bound on what was left out."""
    jumps, dim = _jumps(partial, z), len(partial)
    form = copula._normal_form(dim)
    if form and (np.abs(form.corr) == 1).all():  # each pair moves together, or oppositely
        together, opposite = (form.corr == 1) - np.eye(dim), form.corr == -1
        return float((partial * (together @ jumps - opposite @ jumps[:, ::-1])).sum()), 0.0
    factor = copula._factor(dim)
    if factor is not None and 0 < factor.nodes(fineness, 1e-33)[0].size < 10_000:
        return _given_factor(factor, z, jumps, fineness), 0.0
    if form:
        return _elliptical(form, z, jumps, fineness)
    kept = np.abs(z) < 7
    lost = np.abs(partial * jumps)[:, ~kept].sum() * dim
    return _from_cdf(copula, z, jumps), float(lost)


def variance(risks: list[Marginal], copula: Copula) -> tuple[float, float]:
    """Return the variance of a sum of dependent risks, and its error."""
    if (own := math.fsum(risk.variance for risk in risks)) == math.inf:
        return own, 0.0
    z = np.arange(-_REACH * _PER_SCORE, _REACH * _PER_SCORE + 1) / _PER_SCORE
    found = {risk: _partial_means(risk, z) for risk in set(risks)}
    partial = np.array([found[risk] for risk in risks])
    # The coarser rules also reach less far, so that the differences show what the ends leave out.
    rules = [
        (slice(None), 2.0),
        (slice(_PER_SCORE, -_PER_SCORE, 2), 1.7),
        (slice(2 * _PER_SCORE, -2 * _PER_SCORE, 4), 1.4),
    ]
    (fine, lost), (middle, _), (coarse, _) = (
        _covariances(copula, z[k], partial[:, k], f) for k, f in rules
    )
    best, second = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    return max(own + best, 0.0), abs(best - second) + lost
