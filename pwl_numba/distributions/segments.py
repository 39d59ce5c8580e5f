"""Closed forms on the segments of a piecewise linear distribution."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import running_sum
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.distributions import evaluate

#: A `PiecewiseLinear`, in the files that it is built from. They cannot import it.
Piecewise: TypeAlias = Any


def _suffix_sums(terms: Floats) -> Floats:
    return running_sum(terms[::-1].copy())[::-1]


class Segments:
    """Segment k spreads the levels (z[k], z[k + 1]] evenly from left[k] to right[k]."""

    def __init__(self, x: Floats, y: Floats) -> None:
        rising = np.flatnonzero(y[1:] > y[:-1])
        self.z = frozen(np.append(y[rising], 1.0))
        self.left, self.right = frozen(x[rising]), frozen(x[rising + 1])
        self.mass = np.diff(self.z)
        self.delta = frozen((self.right - self.left) / 2)
        self.mu = frozen((self.left + self.right) / 2)

    def _evaluate(self, kernel: Callable[..., None], points: Floats, option: int) -> Floats:
        out, points = np.empty(points.size), frozen(points)
        parallel_map(
            lambda part: kernel(self.z, self.left, self.right, points[part], option, out[part]),
            chunks(points.size, least=1 << 15),
        )
        return out

    def at_values(self, x: Floats, kind: int) -> Floats:
        """Return the cdf, survival function or density."""
        return self._evaluate(evaluate.at_values, x, kind)

    def at_levels(self, p: Floats, upper: bool = False) -> Floats:
        """Return the lower quantile at `p`, or at ``1 - p``."""
        return self._evaluate(evaluate.at_levels, p, upper)

    @cached_property
    def mean(self) -> float:
        """The mean."""
        return min(max(math.fsum(self.mass * self.mu), float(self.left[0])), float(self.right[-1]))

    @cached_property
    def _integrals(self) -> tuple[Floats, Floats]:
        return running_sum(self.mass * self.mu), _suffix_sums(self.mass * self.mu)

    def tail_mean(self, p: Floats, upper: bool) -> Floats:
        """Average the quantile function over a tail, summed from that tail's own end."""
        k = np.searchsorted(self.z[1:-1], p, "right" if upper else "left")
        tail = 1 - p if upper else p
        part = self.z[k + 1] - p if upper else p - self.z[k]
        inward = self.delta[k] * (part / self.mass[k])
        own = self.right[k] - inward if upper else self.left[k] + inward
        rest = self._integrals[1][k + 1] if upper else self._integrals[0][k]
        with np.errstate(invalid="ignore"):
            result = np.where(part == tail, own, rest / tail + own * (part / tail))
        return np.clip(result, own, self.right[-1]) if upper else np.clip(result, self.left[0], own)

    @cached_property
    def _excess_over_right(self) -> Floats:
        """The stop loss at each segment's right end, as a sum of positive areas."""
        gaps = (self.left[1:] - self.right[:-1]) * (1 - self.z[1:-1])
        ramps = self.delta * (2 * (1 - self.z[1:]) + self.mass)
        return _suffix_sums(gaps + ramps[1:])

    def stop_loss(self, d: Floats) -> Floats:
        """Return the area under the survival function beyond `d`."""
        k = np.searchsorted(self.right[:-1], d)
        start = np.clip(d, self.left[k], self.right[k])
        width = self.right[k] - start
        share = np.divide(width, 2 * self.delta[k], out=np.zeros(d.size), where=self.delta[k] > 0)
        ramp = width * (1 - self.z[k + 1] + self.mass[k] * share / 2)
        return self._excess_over_right[k] + ramp + np.maximum(start - d, 0) * (1 - self.z[k])

    def moment(self, order: int, mu: Floats, delta: Floats) -> float:
        """Return a moment of uniform segments; within a segment all terms have one sign."""
        terms = sum(
            math.comb(order, j) / (j + 1) * mu ** (order - j) * delta**j
            for j in range(0, order + 1, 2)
        )
        return math.fsum(self.mass * terms)

    def raw_moment(self, order: int) -> float:
        """Return E[X**order], which is infinite if floats cannot hold it."""
        exponent = math.frexp(max(-self.left[0], self.right[-1]))[1]
        scaled = self.moment(order, np.ldexp(self.mu, -exponent), np.ldexp(self.delta, -exponent))
        with np.errstate(over="ignore"):
            return float(np.ldexp(scaled, exponent * order))

    @cached_property
    def shape(self) -> tuple[float, float, float]:
        """The standard deviation, skewness and excess kurtosis, from centred, scaled values."""
        exponent = math.frexp(self.right[-1] - self.left[0])[1]
        mu = np.ldexp((self.left - self.mean) + self.delta, -exponent)
        mu -= math.fsum(self.mass * mu)
        second, third, fourth = (
            self.moment(k, mu, np.ldexp(self.delta, -exponent)) for k in (2, 3, 4)
        )
        if second == 0:
            return 0.0, math.nan, math.nan
        root = math.sqrt(second)
        return math.ldexp(root, exponent), third / second / root, fourth / second / second - 3
