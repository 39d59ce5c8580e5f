"""Special functions for copulas, in logarithms so that extreme parameters do not overflow."""

import functools
import math
from typing import Any

import numpy as np
from scipy import interpolate, special

from pwl_numba.core.jit import Floats

_REACH, _PIECES = 5.5, 2200  # the gamma spline's knots are even in the arcsinh of the logit


def log1mexp(y: Any) -> Floats:
    """Return log(1 - exp(y)) for y <= 0."""
    return np.where(y > -0.7, np.log(-np.expm1(y)), np.log1p(-np.exp(y)))


def log_hazard(y: Floats) -> Floats:
    """Return log(-log(1 - exp(y))) for y <= 0."""
    return np.where(y < -37, y, np.log(-log1mexp(y)))


def log_failure(log_t: Floats) -> Floats:
    """Return log(1 - exp(-t)), the inverse of `log_hazard`."""
    return np.where(log_t < -37, log_t, log1mexp(-np.exp(log_t)))


def softplus(y: Floats) -> Floats:
    """Return log(1 + exp(y))."""
    return np.maximum(y, 0) + np.log1p(np.exp(-np.abs(y)))


def exponential(w: Floats, rest: Floats) -> Floats:
    """Return -log(w), given also ``rest = 1 - w``."""
    return np.where(w < 0.5, -np.log(w), -np.log1p(-rest))


def normal(w: Floats, rest: Floats) -> Floats:
    """Return the normal quantile at w, given also ``rest = 1 - w``."""
    return np.copysign(special.ndtri(np.minimum(w, rest)), w - rest)


def t_cdf(x: Floats, df: float) -> Floats:
    """Return Student's t cdf; the normal one if `df` is infinite."""
    if df == math.inf:
        return special.ndtr(x)
    values = special.stdtr(df, x)
    if (far := x < -1e100).any():  # SciPy squares x
        with np.errstate(all="ignore"):
            values = np.where(far, np.exp(_log_t_constant(df) - df * np.log(-x)), values)
    return values


def _log_t_constant(df: float) -> float:
    """Return log(c), where the t tail tends to c / |x|**df."""
    return (df / 2 - 1) * math.log(df) - float(special.betaln(df / 2, 0.5))


def t_ppf(p: Floats, df: float) -> Floats:
    """Invert `t_cdf`.

    SciPy's `stdtrit` is +inf at and near 0, and in older releases wrong in small tails. Those come
    from the beta distribution of x² / (df + x²). Further out still the leading term of the tail
    takes over, whose relative error is about df / x².
    """
    if df == math.inf:
        return special.ndtri(p)
    tail = np.clip(np.minimum(p, 1 - p), 0, None)
    with np.errstate(divide="ignore", over="ignore"):
        leading = np.exp((_log_t_constant(df) - np.log(tail)) / df)
    far = leading > 1e8 * math.sqrt(df)
    small = ~far & (tail < 1e-15)
    inside = np.array(np.abs(special.stdtrit(df, np.where(far | small, 0.5, tail))))
    both = 2 * tail[small]
    with np.errstate(divide="ignore"):
        odds = special.betainccinv(0.5, df / 2, both) / special.betaincinv(df / 2, 0.5, both)
    inside[small] = np.sqrt(df * odds)
    return np.copysign(np.where(far | np.isinf(inside), leading, inside), p - 0.5)


@functools.lru_cache(maxsize=32)
def _log_gamma_spline(shape: float) -> Any:
    logits = np.sinh(np.linspace(-_REACH, _REACH, _PIECES + 1))
    low, high = special.expit(logits), special.expit(-logits)
    value = np.where(logits < 0, special.gammaincinv(shape, low), special.gammainccinv(shape, high))
    series = (special.log_expit(logits) + special.gammaln(shape + 1)) / shape
    return interpolate.CubicSpline(logits, np.where(series < -40, series, np.log(value + 1e-300)))


def chi_scales(z: Floats, df: float) -> Floats:
    """Return what multiplies a normal vector to make it a t vector; it rises with the score z."""
    if df == math.inf:
        return np.ones(z.shape)
    with np.errstate(divide="ignore"):
        log_half = log_gamma_quantile(df / 2, special.ndtr(-z), special.ndtr(z))
    return np.exp(-np.maximum(log_half, -450) / 2) * math.sqrt(df / 2)


def log_gamma_quantile(shape: float, w: Floats, rest: Floats) -> Floats:
    """Return the logarithm of a gamma quantile.

    A spline in the logit, good to 1e-9 in probability, is twenty times as fast as inverting the
    cdf. For a huge shape the approximation of Wilson and Hilferty is as good.
    """
    if shape > 1e7:
        return np.log(shape) + 3 * np.log1p(normal(w, rest) / (3 * shape**0.5) - 1 / (9 * shape))
    spline, logit = _log_gamma_spline(shape), np.clip(np.log(w / rest), -120, 120)
    piece = ((np.arcsinh(logit) + _REACH) * (_PIECES / 2 / _REACH)).astype(int)  # needs no search
    t, (a, b, c, d) = logit - spline.x[piece], spline.c.take(piece, axis=1)
    return ((a * t + b) * t + c) * t + d
