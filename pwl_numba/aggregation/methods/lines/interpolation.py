"""Interpolate tail probabilities between thresholds, with a row for each replicate."""

import math

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core import quadrature
from pwl_numba.core.jit import Floats, Ints


class Tails:
    """Splines of normal scores, which are nearly straight.

    Each of `runs` indexes the thresholds of one spline. From one run to the next, the tail steps.
    """

    def __init__(self, x: Floats, tails: Floats, runs: list[Ints], sign: int, book: Book) -> None:
        kept, places = np.concatenate(runs), np.arcsinh((x - book.middle) / book.spread)
        self.x, self._sign, self._centre, self._unit = x[kept], sign, book.middle, book.spread
        scores = special.ndtri(np.clip(tails, 1e-30, 1 - 1e-15))
        pieces = []
        for run in runs:
            pieces += [CubicSpline(places[run], scores[:, run].T).c] if run.size > 1 else []
            pieces += [np.array([0, 0, 0, 1.0])[:, None, None] * scores[:, run[-1]]]
        spline = PPoly(np.concatenate(pieces[:-1], axis=1), places[kept])
        self._scores, self._spline = scores[:, kept], lambda *at: spline(*at).T
        self._areas: Floats | None = None

    def _place(self, x: Floats) -> Floats:
        """Return a coordinate in which a heavy tail is about as straight as a light one."""
        return np.arcsinh((x - self._centre) / self._unit)

    def _cell(self, x: Floats) -> np.ndarray:
        return np.clip(np.searchsorted(self.x, x, "right") - 1, 0, self.x.size - 2)

    def tail(self, x: Floats) -> Floats:
        """Return the tail's probability."""
        k = self._cell(x)
        ends = self._scores[:, k], self._scores[:, k + 1]
        x = np.clip(x, self.x[0], self.x[-1])
        return special.ndtr(
            np.clip(self._spline(self._place(x)), np.minimum(*ends), np.maximum(*ends))
        )

    def density(self, x: Floats) -> Floats:
        """Return the density."""
        place = self._place(x)
        slope = -self._sign * self._spline(place, 1) / (self._unit * np.cosh(place))
        return (
            slope * np.exp(-np.minimum(self._spline(place) ** 2, 1e3) / 2) / math.sqrt(2 * math.pi)
        )

    def _between(self, starts: Floats, stops: Floats) -> Floats:
        nodes, weights = quadrature.gauss_points(starts, stops)
        return (self.tail(nodes.ravel()).reshape(-1, *nodes.shape) * weights).sum(axis=-1)

    def area(self, x: Floats) -> Floats:
        """Return the area of the tail from x to the outermost threshold."""
        if self._areas is None:
            cells = self._between(self.x[:-1], self.x[1:])[:, :: -self._sign]
            self._areas = np.cumsum(np.insert(cells, 0, 0, axis=1), axis=1)[:, :: -self._sign]
        k = self._cell(x) + (self._sign > 0)
        return self._areas[:, k] + self._sign * self._between(x, self.x[k])


class Stairs(Tails):
    """Tail probabilities that change only halfway between thresholds."""

    def __init__(self, x: Floats, tails: Floats, sign: int) -> None:
        self.x, self._sign, self._tails, self._areas = x, sign, tails, None
        self._unit = x[1] - x[0]

    def tail(self, x: Floats) -> Floats:
        """Return the tail's probability."""
        k = np.floor((x - self.x[0]) / self._unit + 0.5 + 1e-9).astype(int)
        return self._tails[:, np.clip(k, 0, self.x.size - 1)]

    def density(self, x: Floats) -> Floats:
        """Return zeros."""
        return np.zeros((len(self._tails), x.size))

    def _between(self, starts: Floats, stops: Floats) -> Floats:
        middle = self.x[self._cell((starts + stops) / 2)] + self._unit / 2
        middle = np.clip(middle, np.minimum(starts, stops), np.maximum(starts, stops))
        pairs = (starts, middle), (middle, stops)
        return sum((b - a) * self.tail((a + b) / 2) for a, b in pairs)  # type: ignore[return-value]
