"""Integrate and tabulate a sum from its estimated tails."""

import math

import numpy as np

from pwl_numba.aggregation.methods.pointwise.quantiles import quantile
from pwl_numba.aggregation.methods.pointwise.solver import Solver
from pwl_numba.aggregation.methods.pointwise.tails import TailCurve
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.tabulation import TAILS
from pwl_numba.distributions.thinning import thin, value_scale


class Integrals:
    """Integrals and tables of one sum."""

    def __init__(self, solver: Solver, rtol: float, book: Book | None) -> None:
        self.solver, self._rtol, self._model, self.book = solver, rtol, solver.model, book

    def _rough(self, tail: float, upper: bool) -> float:
        return quantile(self.solver, tail, upper, lambda *_: 0.02, 1 / 16)[0]

    @cached_property
    def body(self) -> tuple[float, float]:
        """The median and a positive measure of spread, roughly."""
        median = self._rough(0.5, False)
        spreads = (
            self._rough(tail, True) - self._rough(tail, False) for tail in (0.25, 0.01, 1e-5)
        )
        return median, next((spread for spread in spreads if spread > 0), abs(median) or 1.0)

    def _infinite(self, upper: bool) -> bool:
        return self.book is not None and any(r.infinite_tail(upper) for r in self.book.risks)

    def _area(self, start: float, upper: bool, rtol: float, atol: float) -> tuple[float, float]:
        """Return the area of the tail beyond `start`, and its error."""
        result = self.solver.estimates(np.array([start]), 0.02, 1 / 16)[0]
        tail = min(result.sf if upper else result.cdf, 0.999)
        if tail <= 0 or start == self._model.ends[upper]:
            return 0.0, result.error * self.body[1]
        width = min(abs(self._rough(tail / 3, upper) - start) or self.body[1], 1e300)
        tolerance = max(rtol * tail * width / 2, atol)
        ray = TailCurve(self.solver, self.book, start, width, upper, tolerance, self._rtol / 3)
        if ray.beyond == math.inf:
            return math.inf, 0.0
        ray.refine()
        return ray.area(), ray.area_error()

    @cached_property
    def mean(self) -> tuple[float, float]:
        """The mean, and its error."""
        if self.book is not None:
            return sum(risk.mean for risk in self.book.risks), 0.0
        area, error = self._area(self._model.ends[0], True, self._rtol, 0.0)
        return self._model.ends[0] + area, error

    def excess(self, x: float, upper: bool, rtol: float, atol: float) -> tuple[float, float]:
        """Return the mean distance by which the sum passes x on one side, and its error."""
        sign = 1 if upper else -1
        if upper and x <= self._model.ends[0]:
            return self.mean[0] - x, self.mean[1]
        if sign * (x - self.body[0]) >= 0 or self._infinite(not upper) or self.mean[0] == math.inf:
            return self._area(x, upper, rtol, atol)
        gap = sign * (self.mean[0] - x)  # the other tail is the shorter
        area, error = self._area(x, not upper, rtol, max(atol, rtol * gap))
        return gap + area, error + self.mean[1]

    def _half_table(
        self, upper: bool, accuracy: float, level: float
    ) -> tuple[Floats, Floats, float]:
        """Return values and tail probabilities from the median outwards, and a relative error."""
        median, spread = self.body
        far = self._rough(level, upper)
        size = level * float(self._scale(np.array(far)))
        bounded = math.isfinite(self._model.ends[upper])
        tolerance = math.inf if self._infinite(upper) else accuracy * size / 2
        ray = TailCurve(
            self.solver,
            self.book,
            median,
            spread,
            upper,
            tolerance,
            accuracy / 4,
            level,
            abs(far - median),
        )
        done = ray.refine(lambda x: accuracy * self._scale(x) / 8)
        y = ray.fine_grid()
        x, p = ray.place(y), np.minimum.accumulate(ray.curve(y))
        within = p >= level
        moves = np.interp(y, ray.y, ray.error)[1:] * np.abs(np.diff(x))
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts = (moves / -np.diff(p) / self._scale(x[1:]))[within[1:] & (np.diff(p) < 0)]
        error = float(np.median(shifts[-200:])) if shifts.size else 0.0
        if not math.isinf(tolerance):
            error = max(error, ray.area_error() / size / 2)
        if p[-1] > 0:  # spread what is left so that its mean is right
            reach = 2 * ray.beyond / p[-1] if ray.beyond < math.inf else 0.0
            last = x[-1] + (reach if upper else -reach)
            x, p = (
                np.append(x, np.clip(last, *self._model.ends) if bounded else last),
                np.append(p, 0.0),
            )
        return x, p, error if done else math.inf

    def _scale(self, x: Floats) -> Floats:
        return value_scale(x, *self.body, self._reaches_zero)

    @cached_property
    def _reaches_zero(self) -> bool:
        """Whether a quantile at the stated levels can be zero, which has no relative error."""
        low, high = self._model.ends
        return low < 0 < high or 0 in (
            self._rough(tail, side) for side, tail in zip((False, True), TAILS, strict=True)
        )

    def tabulate(
        self, accuracy: float, tails: tuple[float, float]
    ) -> tuple[PiecewiseLinear, float]:
        """Return a piecewise linear distribution with nearly the sum's VaR and TVaR."""
        (left, cdf, first), (right, sf, second) = (
            self._half_table(side, accuracy, tails[side]) for side in (False, True)
        )
        x = np.concatenate((left[::-1], right))
        y = np.maximum.accumulate(np.concatenate((cdf[::-1], 1 - sf)))
        # Beyond the stated levels a quantile matters only through its share of TVaR.
        tail, scale = np.minimum(y, 1 - y), self._scale(x)
        level = np.where(y < 0.5, *tails)
        edge = self._scale(np.interp(np.where(y < 0.5, level, 1 - level), y, x))
        share = np.where(tail < level / 2, 10 * tail / level * scale / edge, 1)
        tolerance = scale * accuracy / 4 / np.clip(share, accuracy, 1)
        return thin(x, y, tolerance), max(first, second)
