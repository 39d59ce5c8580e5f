"""Spectral risk measures."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pwl_numba.core import quadrature
from pwl_numba.core.checks import as_levels, as_vector
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.expectation import vectorised
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.samples.sample import check_weights

_TOLERANCE = 1e-4  # on the spectrum's total
_LEAST = 2.0**-34  # a level this near to 1 still has six digits of its distance from it


def _require_unit_total(total: float) -> None:
    if not abs(total - 1) <= _TOLERANCE:
        raise ValueError(f"spectrum must total 1 over (0, 1), not {total:.6g}; divide it by that")


class Blend(Distortion):
    """A weighted mean of TVaRs, given as ``{p: weight}``."""

    def __init__(self, spectrum: Mapping[float, float]) -> None:
        self.levels = as_levels(list(spectrum), "a key of spectrum")
        self.weights = as_vector(list(spectrum.values()) or [0], "spectrum")
        check_weights(self.weights, "the weights of spectrum")
        _require_unit_total(math.fsum(self.weights))
        self._kinks = tuple((1 - self.levels).tolist())

    def mean_of(self, values: Floats) -> float:
        """Return the weighted mean of one value for each level."""
        return math.fsum(self.weights * values) / math.fsum(self.weights)

    def _weight(self, q: Floats, upper: bool) -> Floats:
        inside = q[..., None] if upper else q[..., None] - self.levels
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.clip(inside / (1 - self.levels), 0, 1))
        return shares @ self.weights / math.fsum(self.weights)

    def _power(self, upper: bool) -> float:
        return 1.0 if upper or self.weights[self.levels == 0].any() else math.inf

    def __repr__(self) -> str:
        return f"Blend({dict(zip(self.levels.tolist(), self.weights.tolist(), strict=True))})"


def _evaluate(spectrum: Callable[..., Any], levels: Floats) -> Floats:
    values = vectorised(spectrum)(levels)
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        raise ValueError(
            f"spectrum must be finite and non-negative, but is {values[bad][0]:g} "
            f"at level {levels[bad][0]:g}"
        )
    return values


class _Integrated(Distortion):
    """The distortion whose slope is a user's spectrum.

    Floats cannot name levels very near 1, so there the spectrum is extended as a power law. That
    keeps the weight of a spectrum that is unbounded at 1.
    """

    def __init__(self, spectrum: Callable[..., Any]) -> None:
        self._spectrum = spectrum
        # A step in the spectrum can hide beside the edge of a panel. The total shows it, and other
        # panels reveal it.
        tries = []
        for ratio in (0.5, 0.43, 0.61):
            halves = [self._half(upper, ratio) for upper in (False, True)]
            tries.append((sum(sums[-1] for _, sums, _ in halves), halves))
            if abs(tries[-1][0] - 1) < 1e-9:
                break
        self._total, self._halves = min(tries, key=lambda each: abs(each[0] - 1))
        _require_unit_total(self._total)
        narrow = [starts[1:][np.diff(starts) < 1e-9 * starts[1:]] for starts, _, _ in self._halves]
        self._kinks = tuple(np.unique(np.append(1 - narrow[0], narrow[1]).round(9)).tolist())

    def _height(self, q: Floats, upper: bool) -> Floats:
        return _evaluate(self._spectrum, 1 - q if upper else q)

    def _half(self, upper: bool, ratio: float) -> tuple[Floats, Floats, float]:
        """Return the starts of panels up to 1/2, the weight before each, and the last power."""
        edges = np.append(
            _LEAST, 0.5 * ratio ** np.arange(math.log(4 * _LEAST, ratio) // 1, -1, -1)
        )
        near, far = self._height(np.array([16 * _LEAST, _LEAST]), upper)
        power = 1 + math.log(near / far, 16) if near > 0 < far else 1.0
        if not power > 1e-6:
            raise ValueError("spectrum grows so fast at an end of (0, 1) that it has no total")
        panels = quadrature.integrate(lambda q: self._height(q, upper), edges[:-1], edges[1:], 1e-9)
        return panels.starts, far * _LEAST / power + np.append(0.0, np.cumsum(panels.values)), power

    def _small(self, q: Floats, upper: bool) -> Floats:
        starts, sums, power = self._halves[upper]
        k = np.maximum(np.searchsorted(starts, q, "right") - 1, 0)
        inner = quadrature.gauss(lambda v: self._height(v, upper), starts[k], np.maximum(q, _LEAST))
        return (sums[k] * np.minimum(q / _LEAST, 1) ** power + inner) / self._total

    def _weight(self, q: Floats, upper: bool) -> Floats:
        result, small = np.empty(q.shape), q <= 0.5
        result[small] = self._small(q[small], upper)
        result[~small] = 1 - self._small(1 - q[~small], not upper)
        return result

    def _power(self, upper: bool) -> float:
        _, sums, power = self._halves[upper]
        return power if sums[0] else math.inf

    def __repr__(self) -> str:
        return "the spectrum"


def distortion_of(spectrum: Any) -> Distortion:
    """Return a distortion as it is, and that of a spectrum or of a blend of TVaRs."""
    if isinstance(spectrum, Distortion):
        return spectrum
    if isinstance(spectrum, Mapping):
        return Blend(spectrum)
    if not callable(spectrum):
        raise TypeError(
            "spectrum must be one of pwl_numba.distortions, a function of the level, or a mapping "
            "{p: weight}"
        )
    return _Integrated(spectrum)


def diverges(index: float, distortion: Distortion, upper: bool) -> bool:
    """Tell whether a tail that falls as x**-index has an infinite area once it is distorted."""
    return index < math.inf and index * distortion._power(upper) <= 1 + 1e-6


def distorted_mean(risk: Marginal, distortion: Distortion) -> float:
    """Return the mean of the distribution whose survival function is g of the risk's."""
    total, centre = 0.0, risk.median
    unit = risk.spread or float(np.ptp(risk.outline)) or 1.0
    kinks = [q for q in distortion._kinks if 0 < q < 1]
    edges = np.union1d(risk.edges, risk.quantile(np.array(kinks), True)) if kinks else risk.edges
    for upper, sign in ((True, 1), (False, -1)):

        def integrand(t: Floats, upper: bool = upper, sign: int = sign) -> Floats:
            tail = risk.tail(centre + sign * unit * np.sinh(t), upper)
            with np.errstate(all="ignore"):
                return distortion._weight(tail, upper) * unit * np.cosh(t)

        cuts = np.unique(np.arcsinh(np.append(0, sign * (edges - centre) / unit).clip(0)))
        if diverges(index := risk.tail_index(upper), distortion, upper):
            total += sign * math.inf
        elif risk.is_discrete:
            x = np.unique(np.append(edges[sign * edges > sign * centre], centre))
            with np.errstate(all="ignore"):
                total += sign * math.fsum(
                    distortion._weight(risk.tail(x[:-1], upper), upper) * np.diff(x)
                )
        elif cuts.size > 1:
            total += sign * float(quadrature.integrate(integrand, cuts[:-1], cuts[1:]).values.sum())
            if index < math.inf:  # in t, the rest of a power tail is an exponential
                last = float(integrand(cuts[-1:])[0])
                total += sign * last / (index * distortion._power(upper) - 1)
    return centre + total
