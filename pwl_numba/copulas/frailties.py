"""Trapezoid rules in the logarithm of each Archimedean family's frailty.

Each function takes the step, and the probability that may be left out at each end.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from pwl_numba.copulas.factors import evenly
from pwl_numba.copulas.special import softplus
from pwl_numba.core.jit import Floats

_SERIES_FROM = 0.25  # of alpha log V; from here each term is at most 0.78 of the last
_TERMS = np.arange(1, 160)[:, None]


def gamma_rule(shape: float, step: float, floor: float) -> tuple[Floats, Floats]:
    """Return the rule for a gamma frailty (Clayton)."""
    step /= math.sqrt(1 + shape * step**2 / 0.8)  # a large shape makes the density itself narrow
    depth = -math.log(floor) / shape  # at s = log(V / shape) the density is exp(shape (s - e^s))
    low, high = (
        optimize.brentq(lambda s: math.expm1(s) - s - depth, 0, end)
        for end in (-depth - 2, math.log(2 * depth + 4))
    )
    s = evenly(low, high, step)
    weights = np.exp(shape * (s - np.expm1(s)))
    return s + math.log(shape), weights / weights.sum()


def _stable_density(theta: float, y: Floats) -> Floats:
    """Return the density of log V, where V has the Laplace transform exp(-t**(1 / theta))."""
    alpha, rest, density = 1 / theta, theta - 1, np.empty(y.size)
    far = alpha * y > _SERIES_FROM
    sizes = special.gammaln(_TERMS * alpha + 1) - special.gammaln(_TERMS + 1)
    terms = np.sin(np.pi * _TERMS * (1 - alpha)) * np.exp(sizes - _TERMS * alpha * y[far])
    density[far] = terms.sum(axis=0) / np.pi
    # Kanter (1975): log V = (theta - 1) (a(U) - log E), for a uniform U and an exponential E.
    # The integrand is even in U and vanishes at 1, so the midpoint rule converges geometrically.
    count = int(150 + 12 / rest**1.5 + 4 * theta)
    t = (np.arange(count) + 0.5) / count
    angle, slope = np.pi * np.sin(np.pi / 2 * t), np.pi / 2 * np.cos(np.pi / 2 * t)
    a = (np.log(np.sin(alpha * angle)) - theta * np.log(np.sin(angle))) / rest
    log_e = np.minimum(a + np.log(np.sin((1 - alpha) * angle)) - y[~far, None] / rest, 700)
    density[~far] = np.exp(log_e - np.exp(log_e)) @ slope / (count * rest)
    return density


def stable_rule(theta: float, step: float, floor: float) -> tuple[Floats, Floats]:
    """Return the rule for a positive stable frailty (Gumbel)."""
    # Near independence the density has a spike of width theta - 1, so nodes crowd together there.
    rest = min(theta - 1, 1.0)
    least = -math.log(theta) - (theta - 1) * math.log(-math.log(floor) * theta / (theta - 1))
    s = evenly(least / rest - 1, -theta * math.log(floor), step)
    y = (1 - rest) * softplus(s) + rest * s
    return y, step * ((1 - rest) * special.expit(s) + rest) * _stable_density(theta, y)


def counting_rule(
    log_mass: Callable[[Floats], Floats], log_top: float, step: float
) -> tuple[Floats, Floats]:
    """Return the rule for a frailty on 1, 2, 3, ..., given log(v P(V = v)) as a function of log v.

    The nodes are the integers at first, and bend smoothly into a geometric sequence. Where they
    bend, the sum over the integers already equals the integral (Poisson's summation formula).
    """
    step *= 0.7  # the bend narrows the strip in which the integrand is analytic
    y = evenly(0, max(log_top, 0) + 4, step) - 3.6  # exp(-exp(3.6)) is 1e-16
    bend = y - np.exp(-y)
    log_v = np.logaddexp(np.log(np.arange(1, y.size + 1)), bend - math.log(step))
    log_slope = np.logaddexp(0, bend + softplus(-y))
    return log_v, np.exp(log_mass(log_v) + log_slope - log_v)


def alternating_rule(theta: float, step: float) -> tuple[Floats, Floats]:
    """Return the rule for weights (1 - theta) theta**(v - 1) on v = 1, 2, ..., where theta < 0.

    They are not probabilities, but they mix the same way. Euler's transformation of an alternating
    series makes it converge geometrically even at theta = -1.
    """
    count = min(int(24 / step), 90)
    kept = special.bdtrc(np.arange(count), count, 1 / (1 - theta))
    return np.log(np.arange(1, count + 1)), (1 - theta) * theta ** np.arange(count) * kept
