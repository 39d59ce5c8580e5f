"""Tabulate one tail of a sum, to integrate it or to draw it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from pwl_numba.aggregation.methods.pointwise.solver import Solver
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats

_MOST_NODES = 600
_FINE = 48  # subdivisions of each interval for integrals
_NODE_SHARE = 1 / 4  # of the budget


def _falling_cubic(x: Floats, y: Floats) -> CubicHermiteSpline:
    """Return a spline with its slopes limited so that it never rises (Hyman, 1983)."""
    secants = np.diff(y) / np.diff(x)
    steepest = 3 * np.maximum(np.append(secants[0], secants), np.append(secants, secants[-1]))
    slopes = np.clip(CubicSpline(x, y)(x, 1), steepest, 0)
    return CubicHermiteSpline(x, y, slopes, extrapolate=False)


class TailCurve:
    """The tail probability along a ray from `start`.

    Nodes are spaced in ``y = log(1 + distance / width)``. Between them the logarithm of the
    probability is a monotone cubic, and beyond the last it is a straight line: a power tail.

    Parameters
    ----------
    tolerance : float
        The error allowed in the area under the tail, in the sum's units.
    rtol : float
        The tightest relative error that any one probability needs.
    level : float
        Down to well below this probability every node gets `rtol`, whatever it adds to the area.
    far : float
        The tolerance on the area applies beyond this distance only.
    """

    def __init__(
        self,
        solver: Solver,
        book: Book | None,
        start: float,
        width: float,
        upper: bool,
        tolerance: float,
        rtol: float,
        level: float = math.inf,
        far: float = 0.0,
    ) -> None:
        self._solver, self._start, self._width, self._upper = solver, start, width, upper
        self._tolerance, self._rtol, self._level = tolerance, rtol, level
        self._book = book
        self._far = math.log1p(far / width)
        self._edge = solver.model.ends[upper]
        self._end = math.log1p(abs(self._edge - start) / width)
        self.y, self.p, self.error = np.empty(0), np.empty(0), np.empty(0)
        self._misfit = self._doubt = self.beyond = 0.0
        self._march()

    def place(self, y: Floats) -> Floats:
        """Return the sum's value at positions on the ray."""
        distance = self._width * np.expm1(y)
        return np.where(
            y >= self._end, self._edge, self._start + (distance if self._upper else -distance)
        )

    def _add(self, y: Floats, expected: Floats, leverage: float = 1.0) -> Floats:
        """Add nodes, each as exact as its share of the area needs; return their probabilities."""
        allowed = self._tolerance / 8 / (leverage * self._width * np.exp(y))
        rtol = np.clip(
            allowed / np.maximum(expected, 1e-200), self._rtol / leverage, max(0.05, self._rtol)
        )
        tabulated = expected >= self._level / 20
        rtol = np.where(tabulated, np.minimum(rtol, self._rtol), rtol)
        # Where a tail ends abruptly, a node far below what was expected needs no digits of its own.
        atol = np.where(tabulated | np.isinf(allowed), 0, allowed / 1000)
        results = self._solver.estimates(self.place(y), rtol, _NODE_SHARE, atol)
        p = np.array([result.sf if self._upper else result.cdf for result in results])
        order = np.argsort(np.append(self.y, y))
        self.y = np.append(self.y, y)[order]
        self.p = np.minimum.accumulate(np.append(self.p, p)[order])
        self.error = np.append(self.error, [result.error for result in results])[order]
        return p

    def _single_jumps(self) -> float:
        """Return the area beyond the last node that the risks make by passing it alone.

        A rare catastrophe shows here, although no node ever comes near it.
        """
        if self._book is None:
            return 0.0
        gap, area, chance = float(self.place(self.y[-1:])[0]) - self._book.middle, 0.0, 0.0
        for risk in self._book.risks:
            x = np.array([risk.median + gap])
            area, chance = (
                area + risk.excess(x, self._upper)[0],
                chance + risk.tail(x, self._upper)[0],
            )
        # If the sum passes less often than its risks do, they offset each other and prove nothing.
        return area if area < math.inf and chance <= 2 * (self.p[-1] + self.error[-1]) else 0.0

    def _extrapolate(self) -> float:
        """Return the area beyond the last node."""
        if self.y[-1] >= self._end or self.p[-1] <= 0:
            return 0.0
        slope = math.log(self.p[-2] / self.p[-1]) / (self.y[-1] - self.y[-2])
        reach = self._width * math.exp(self.y[-1])
        power = reach / (slope - 1) if slope > 1 else math.inf
        area = float(self.p[-1]) * min(power, self._width * math.exp(self._end) - reach)
        alone = self._single_jumps()
        return alone if alone and slope <= 1 else max(area, alone)

    def _march(self) -> None:
        """Step outwards until the area beyond is small, or at least predictable."""
        self._add(np.zeros(1), np.array([0.5]))
        changes, total, leverage = [math.inf, math.inf], math.inf, 1.0
        best = (math.inf, 0.0, 0)
        while self.y[-1] < self._end and self.p[-1] > 0:
            y = min(self.y[-1] + min(0.4 + self.y[-1] / 4, 1.5), self._end)
            self._add(np.array([y]), self.p[-1:] * (self.p[-1] / self.p[-2:][0]), leverage)
            self.beyond, previous = self._extrapolate(), total
            total = self.area()
            changes.append(abs(total - previous) if total < math.inf else math.inf)
            self._doubt = min(self.beyond, 2 * max(changes[-1], changes[-2] / 4))
            # The nearer a tail is to 1/x, the more its extrapolation magnifies an error.
            reach = min(self.beyond / (self.p[-1] * self._width * math.exp(y) + 1e-300), 6)
            leverage = 1 + reach * (1 + reach) * (self._tolerance < math.inf)
            far_enough = self.p[-1] < self._level / 2
            if far_enough and self._doubt <= self._tolerance / 4:
                return
            if (
                far_enough
                and min(changes[-3:]) == total == math.inf
                and self.p[-1] < 1e-6 * self.p[0]
            ):
                return  # no faster than 1/x so far out: the area is infinite
            if far_enough:
                best = min(best, (self._doubt, self.beyond, self.y.size))
            noisy = self.error[-1] > self.p[-1] / 20 or self.p[-1] < 1e-14 * self.p[0]
            if y > 600 or (noisy and far_enough and self.y.size > 3):
                break
        if best[0] < self._doubt:  # the last nodes were noise: extrapolate from before them
            self._doubt, self.beyond, count = best
            self.y, self.p, self.error = self.y[:count], self.p[:count], self.error[:count]

    def curve(self, y: Floats) -> Floats:
        """Interpolate the probability; it falls linearly into a node where it is 0."""
        count = np.count_nonzero(self.p > 0)
        linear = np.interp(y, self.y, self.p)
        if count < 2:
            return linear
        cubic = _falling_cubic(self.y[:count], np.log(self.p[:count]))(y)
        return np.where(np.isnan(cubic), linear, np.exp(cubic))

    def fine_grid(self) -> Floats:
        """Return positions that subdivide each interval."""
        steps = np.arange((self.y.size - 1) * _FINE + 1) / _FINE
        return np.interp(steps, np.arange(self.y.size), self.y)

    def area(self) -> float:
        """Return the integral of the tail probability along the whole ray."""
        y = self.fine_grid()
        f = self.curve(y) * np.exp(y)
        return (
            self._width * float((f[:-1:2] + 4 * f[1::2] + f[2::2]) @ np.diff(y[::2])) / 6
            + self.beyond
        )

    def area_error(self) -> float:
        """Estimate the error of `area`."""
        errors = self.error * np.exp(self.y)
        errors *= self.y >= self._far
        return (
            self._width * float((errors[1:] + errors[:-1]) @ np.diff(self.y)) / 2
            + self._misfit
            + self._doubt
        )

    def refine(self, allowed: Callable[[Floats], Floats] | None = None) -> bool:
        """Split intervals until the area is within tolerance; return whether that was reached.

        With `allowed`, also until the quantiles down to `level` are within ``allowed(value)``.
        """
        starts, stops = self.y[:-1], self.y[1:]
        suspect = (self.p[:-1] >= self._level / 2) | (self.p[:-1] > self.p[0] / 30)
        while starts.size:
            if self.y.size + starts.size > _MOST_NODES:
                self._misfit = math.inf
                return False
            middle = starts + 0.4 * (stops - starts)  # a cubic's error can vanish at the centre
            high, expected, low = self.curve(starts), self.curve(middle), self.curve(stops)
            found = self._add(middle, expected)
            length = np.abs(self.place(stops) - self.place(starts))
            # Beside a jump the prediction can be right by chance, so a lopsided fall counts too.
            lopsided = np.abs(high + low - 2 * found) > 0.9 * (high - low)
            miss = np.where(lopsided, (high - low) / 2, np.abs(found - expected))
            miss = np.maximum(miss - 2 * np.interp(middle, self.y, self.error), 0)
            misfit = miss * length * (stops > self._far)
            excess = misfit * 16 / self._tolerance
            if allowed is not None:
                fall = np.minimum(high - low, found * np.log((high + 1e-300) / (low + 1e-300)))
                shift = np.minimum(length, length * miss / np.maximum(fall, 1e-300))
                excess = np.maximum(
                    excess, (high >= self._level / 2) * shift / allowed(self.place(middle))
                )
            # One test point can pass by luck, so an interval that just failed badly is retried.
            again = ((excess > 1) | (suspect & (high > low))) & (stops - starts > 1e-9)
            self._misfit += float(misfit[~again].sum()) / 6
            starts, stops = (
                np.append(starts[again], middle[again]),
                np.append(middle[again], stops[again]),
            )
            suspect = np.tile(excess[again] > 30, 2)
        return True
